"""All of an agent's links in one epoch: it keeps them dialled and measured until it is closed."""

import asyncio
import itertools

from peerfit_agent.links import Home, Link
from peerfit_agent.replay import EXCHANGE
from peerfit_protos.v1.agent_pb2 import Failure
from peerfit_protos.v1.coordinator_pb2 import Assignment, LinkStanding

_FIRST_PING_AFTER, _PING_EVERY = 0.2, 2.0


class Neighbours:
    def __init__(self, home: Home, assignment: Assignment) -> None:
        given = {neighbour.index: neighbour for neighbour in assignment.neighbours}
        self._links = {
            (rpc, given[index].name): Link(home, lane, given[index].name, given[index].address)
            for (rpc, index), lane in home.mailbox.lanes.items()
        }
        self._needs_all = False
        self._chores = [asyncio.create_task(link.keep_dialling()) for link in self._links.values()]
        self._chores.append(asyncio.create_task(self._keep_pinging()))

    def link(self, rpc: str, name: str) -> Link | None:
        return self._links.get((rpc, name))

    def readdress(self, assignment: Assignment) -> None:
        addresses = {neighbour.name: neighbour.address for neighbour in assignment.neighbours}
        for link in self._links.values():
            link.address = addresses[link.neighbour]

    async def all_up(self) -> None:
        """Wait for every link, so that one that cannot be made is reported before round one."""
        self._needs_all = True
        for link in self._links.values():
            await link.up.wait()
        self._needs_all = False

    def announce(self, failure: Failure) -> None:
        for link in self._links.values():
            link.announce(failure)

    def standings(self) -> list[LinkStanding]:
        return [
            LinkStanding(
                neighbour=link.neighbour,
                awaited=not link.up.is_set() if self._needs_all else link.lane.parser is not None,
                down_for=link.down_for(),
                round_trip=link.round_trip,
            )
            for link in self._links.values()
        ]

    async def close(self) -> None:
        for link in self._links.values():
            link.close()
        for chore in self._chores:
            chore.cancel()
        await asyncio.wait(self._chores)

    async def _keep_pinging(self) -> None:
        """Measure each edge from one end, and one edge at a time, which costs the same at any degree."""
        links = [link for link in self._links.values() if link.dials_first and link.lane.rpc == EXCHANGE]
        for link in itertools.cycle(links):
            await asyncio.sleep(_FIRST_PING_AFTER if link.round_trip is None else _PING_EVERY)
            link.ping()
