import networkx as nx
import numpy as np
import pytest

from peerfit.comm import graphs
from peerfit.errors import InputError

SPECS = ["regular:2", "regular:3", "regular:4", "line", "ring", "star", "grid", "complete", "er:0.3", "er:1"]
NAMES = ["attic", "back room", "café"]


@pytest.mark.parametrize("spec", SPECS)
def test_every_graph_suits_every_size(spec):
    for size in [*range(1, 10), 20, 21]:
        graph = graphs.build(spec, size, seed=3)
        assert sorted(graph) == list(range(size))
        assert nx.is_connected(graph)
        assert not nx.number_of_selfloops(graph)
        assert set(graph.edges) == set(graphs.build(spec, size, seed=3).edges)

        neighbourhoods, mixing = graphs.neighbourhoods(graph), np.zeros((size, size))
        for neighbourhood in neighbourhoods:
            mixing[neighbourhood.index, list(neighbourhood.neighbours)] = neighbourhood.weights
            assert neighbourhood.height == nx.radius(graph)
            assert all(neighbourhoods[child].parent == neighbourhood.index for child in neighbourhood.children)
            assert all(neighbourhoods[child].depth == neighbourhood.depth + 1 for child in neighbourhood.children)
            assert set(neighbourhood.children) <= set(neighbourhood.neighbours)
        assert sum(len(neighbourhood.children) for neighbourhood in neighbourhoods) == size - 1
        assert (mixing == mixing.T).all()
        assert mixing.sum(axis=1).max() < 1
        assert neighbourhoods[-1].mean_weight == pytest.approx(mixing.sum() / size)


@pytest.mark.parametrize(
    ("spec", "size", "gap"),
    [
        ("line", 1, 1),
        ("complete", 20, 1),
        ("star", 20, 1 / 20),
        ("ring", 20, 2 / 3 * (1 - np.cos(2 * np.pi / 20))),
        ("line", 300, 2 / 3 * (1 - np.cos(np.pi / 300))),
    ],
)
def test_the_spectral_gap_is_the_known_one(spec, size, gap):
    (found,) = {each.spectral_gap for each in graphs.neighbourhoods(graphs.build(spec, size, 0))}
    assert found == pytest.approx(gap, rel=1e-3)


@pytest.mark.parametrize(("degree", "size"), [(3, 20), (3, 21), (3, 5), (5, 7), (17, 20), (17, 21)])
def test_a_regular_graph_is_as_regular_as_it_can_be(degree, size):
    degrees = sorted(count for _, count in graphs.build(f"regular:{degree}", size, 0).degree)
    assert degrees == [degree - degree * size % 2] + [degree] * (size - 1)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("rign", "Did you mean 'ring'"),
        ("", "neither a file"),
        ("regular:x", "whole number"),
        ("regular:1", "at least 2"),
        ("er:0", "probability above 0"),
        ("er:nan", "probability above 0"),
        ("er:0.001", "disconnected in each"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        graphs.build(spec, 6, 0)


@pytest.mark.parametrize(
    "content",
    [
        b"0 1\n1 2\n",
        b"# a line\r\n\r\n 0\t1 # first\r\n2,1\r\n1;0\r\n2 2",
        b"0 1 {}\r1 2 {}\r",
        "source,target\n0,1\n1,2\n".encode("utf-8-sig"),
        'attic, back room\n"back room" café\n'.encode("utf-16"),
        "attic 1\n1 cafe\u0301\n".encode(),
    ],
)
def test_an_edge_list_as_people_save_it(tmp_path, content):
    (path := tmp_path / "edges.txt").write_bytes(content)
    assert sorted(graphs.build(str(path), 3, 0, NAMES).edges) == [(0, 1), (1, 2)]


def test_names_that_are_numbers_are_names(tmp_path):
    (path := tmp_path / "edges.txt").write_text("1 3\n3 2\n")
    assert sorted(graphs.build(str(path), 3, 0, ["1", "2", "3"]).edges) == [(0, 2), (1, 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0 1\n", "disconnected: no path leads from the others to café"),
        (b"1 2\n2 3\n", "line 2: there is no agent '3'; the 3 agents are numbered from 0 to 2"),
        (b"0 1\natic 2\n", "line 2: .* Did you mean 'attic'"),
        (b"0 1 0.5\n", "line 1: an edge is two agents"),
        (b"attic caf\xe9\n", "save it as UTF-8"),
    ],
)
def test_a_bad_edge_list_is_explained(tmp_path, content, message):
    (path := tmp_path / "edges.txt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        graphs.build(str(path), 3, 0, NAMES)
