"""Telling a dead agent from a slow one, and from a broken link.

Slowness is never a loss: a slow agent still reports, and its links stay up. Nor is losing the coordinator alone.
"""

from collections.abc import Mapping

from peerfit_coordinator.network.attendee import Attendee
from peerfit_coordinator.network.topology import Edge, edge

_FRESH = 3.0  # seconds for which a report still describes the present


def lost_agents(members: Mapping[str, Attendee], now: float, patience: float) -> list[str]:
    """Members that have not been heard from for `patience` seconds, and that no neighbour has a link to."""
    linked = {
        link.neighbour
        for member in _fresh(members, now).values()
        for link in member.standing.links
        if not link.HasField("down_for")
    }
    return [
        name for name, member in members.items() if now - member.heard_at > max(patience, _FRESH) and name not in linked
    ]


def broken_links(members: Mapping[str, Attendee], now: float, patience: float) -> list[Edge]:
    """Links that hold the run up, and that both ends have seen down for `patience` seconds."""
    fresh = _fresh(members, now)
    down: set[Edge] = set()
    awaited: set[Edge] = set()
    for name, member in fresh.items():
        for link in member.standing.links:
            if link.down_for > patience:
                down.add((name, link.neighbour))
                if link.awaited:
                    awaited.add((name, link.neighbour))
    return sorted({edge(one, other) for one, other in awaited if (other, one) in down})


def _fresh(members: Mapping[str, Attendee], now: float) -> dict[str, Attendee]:
    return {name: member for name, member in members.items() if member.present and now - member.heard_at < _FRESH}
