import asyncio

from peerfit_coordinator.membership.agent_handle import AgentHandle
from peerfit_coordinator.membership.liveness import broken_links, lost_agents
from peerfit_protos.v1.coordinator_pb2 import LinkStanding, Standing

NOW, PATIENCE = 100.0, 10.0


def pair(a_link, b_link=None, b_heard_at=NOW):
    def member(name, heard_at, link):
        return AgentHandle(name, heard_at, orders=asyncio.Queue(), standing=Standing(links=[LinkStanding(**link)]))

    return {
        "a": member("a", NOW, {"neighbour": "b", **a_link}),
        "b": member("b", b_heard_at, {"neighbour": "a", **(b_link or {})}),
    }


def test_a_silent_agent_is_lost_only_once_its_links_are_down_too():
    assert lost_agents(pair({"awaited": True}, b_heard_at=0), NOW, PATIENCE) == []
    assert lost_agents(pair({"down_for": 1}, b_heard_at=95), NOW, PATIENCE) == []
    assert lost_agents(pair({"down_for": 1}, b_heard_at=0), NOW, PATIENCE) == ["b"]


def test_a_link_is_broken_only_if_it_holds_the_run_up_and_both_ends_say_so():
    long_down = {"down_for": 20}
    assert broken_links(pair({**long_down, "awaited": True}, long_down), NOW, PATIENCE) == [("a", "b")]
    assert broken_links(pair(long_down, long_down), NOW, PATIENCE) == []
    assert broken_links(pair({**long_down, "awaited": True}, {"down_for": 1}), NOW, PATIENCE) == []


def test_one_ends_word_is_enough_if_the_other_lives_but_cannot_reach_the_coordinator():
    members = pair({"down_for": 20, "awaited": True}, b_heard_at=0)
    assert broken_links(members, NOW, PATIENCE) == []
    members["c"] = pair({})["a"]
    assert (lost_agents(members, NOW, PATIENCE), broken_links(members, NOW, PATIENCE)) == ([], [("a", "b")])


def test_a_link_gets_its_time_anew_once_its_agent_reconnects():
    members = pair({"down_for": 20, "awaited": True}, {"down_for": 20})
    members["b"].arrived_at = NOW - 1
    assert broken_links(members, NOW, PATIENCE) == []
