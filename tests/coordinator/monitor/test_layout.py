import itertools
import math
import statistics

import networkx as nx
import pytest

from peerfit_coordinator.monitor.layout import lay_out

GRAPHS = {
    "one": nx.empty_graph(1),
    "two": nx.path_graph(2),
    "apart": nx.empty_graph(3),
    "line": nx.path_graph(100),
    "ring": nx.cycle_graph(20),
    "star": nx.star_graph(19),
    "large star": nx.star_graph(99),
    "grid": nx.grid_2d_graph(10, 10),
    "complete": nx.complete_graph(100),
    "regular": nx.random_regular_graph(3, 100, seed=0),
    "huge": nx.random_regular_graph(3, 400, seed=0),
}


def positions(graph):
    graph = nx.relabel_nodes(graph, str)
    return lay_out(list(graph), list(graph.edges)), graph


@pytest.mark.parametrize("name", GRAPHS)
def test_every_agent_has_room_in_the_unit_square(name):
    placed, graph = positions(GRAPHS[name])
    assert placed.keys() == set(graph)
    assert all(0 <= coordinate <= 1 for point in placed.values() for coordinate in point)
    # The page's discs have a diameter of about 0.55 / √agents.
    assert all(math.dist(*pair) > 0.55 / math.sqrt(len(graph)) for pair in itertools.combinations(placed.values(), 2))


@pytest.mark.parametrize("name", ["line", "ring", "grid", "regular"])
def test_neighbours_are_drawn_near_each_other(name):
    placed, graph = positions(GRAPHS[name])
    linked = statistics.mean(math.dist(placed[a], placed[b]) for a, b in graph.edges)
    assert linked < statistics.mean(math.dist(*pair) for pair in itertools.combinations(placed.values(), 2)) / 2
