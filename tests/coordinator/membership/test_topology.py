import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from peerfit.config.job import Job
from peerfit_coordinator.membership.topology import Topology, edge, in_natural_order


def topology(graph, size):
    return Topology.for_job(Job(graph=graph), map(str, range(size)))


def is_connected(mended):
    graph = nx.empty_graph(mended.names)
    graph.add_edges_from(mended.edges)
    return len(graph) == len(mended.names) and nx.is_connected(graph)


def test_names_are_numbered_as_people_count():
    assert in_natural_order(["pi-10", "10", "pi-2", "barn", "9"]) == ["9", "10", "barn", "pi-2", "pi-10"]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(graph=st.sampled_from(["line", "star", "ring", "regular:3"]), lost=st.sets(st.integers(0, 9), max_size=9))
def test_every_survivor_stays_connected_and_keeps_its_links(graph, lost):
    before, lost = topology(graph, 10), set(map(str, lost))
    after = before.without(lost, ())
    assert set(after.names) == set(before.names) - lost
    assert is_connected(after)
    assert {link for link in before.edges if not lost & set(link)} <= set(after.edges)


def test_a_part_that_no_link_reaches_is_given_up_after_three_tries():
    mended, broken, cut_off = topology("line", 6), set(), {"4", "5"}
    while crossing := [link for link in mended.edges if len(cut_off & set(link)) == 1]:
        broken.update(crossing)
        mended = mended.without((), broken)
    assert (len(broken), mended.names) == (3, ["0", "1", "2", "3"])


def test_a_newcomer_links_to_the_least_busy():
    grown = topology("star", 5).with_newcomers(["new"])
    assert is_connected(grown)
    assert edge("0", "new") not in grown.edges
    assert len(grown.neighbourhoods()["new"].neighbours) == 3
