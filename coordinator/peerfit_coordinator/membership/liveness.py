"""Telling a dead agent from a slow one, and from a broken link.

Slowness is never a loss: a slow agent still reports, and its links stay up. Nor is losing the coordinator alone.
"""

from collections.abc import Iterator, Mapping

from peerfit_coordinator.membership.agent_handle import AgentHandle
from peerfit_coordinator.membership.topology import Edge, edge
from peerfit_protos.v1.coordinator_pb2 import LinkStanding

_FRESH = 3.0  # seconds for which a report still describes the present


def lost_agents(members: Mapping[str, AgentHandle], now: float, patience: float) -> list[str]:
    """Members that have not been heard from for `patience` seconds, and that no neighbour has a link to."""
    linked = _linked(members, now)
    return [name for name in _silent(members, now, patience) if name not in linked]


def broken_links(members: Mapping[str, AgentHandle], now: float, patience: float) -> list[Edge]:
    """Links between live agents that hold the run up, and that have been down for `patience` seconds.

    Both ends must say so, since one that has just restarted deserves its time; unless one cannot reach us to say it.
    """
    overdue = [(name, link) for name, link in _fresh_links(members, now) if link.down_for > patience]
    down = {(name, link.neighbour) for name, link in overdue}
    awaited = {(name, link.neighbour) for name, link in overdue if link.awaited}
    unheard = _linked(members, now).intersection(_silent(members, now, patience))
    return sorted({edge(one, other) for one, other in awaited if (other, one) in down or other in unheard})


def _silent(members: Mapping[str, AgentHandle], now: float, patience: float) -> list[str]:
    return [name for name, member in members.items() if now - member.heard_at > max(patience, _FRESH)]


def _linked(members: Mapping[str, AgentHandle], now: float) -> set[str]:
    return {link.neighbour for _, link in _fresh_links(members, now) if not link.HasField("down_for")}


def _fresh_links(members: Mapping[str, AgentHandle], now: float) -> Iterator[tuple[str, LinkStanding]]:
    for name, member in members.items():
        if member.present and now - member.heard_at < _FRESH:
            yield from ((name, link) for link in member.standing.links)
