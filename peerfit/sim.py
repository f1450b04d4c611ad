"""The in-process runtime: every agent's solver, in lockstep, with no sockets.

It gives the bits that agents on sockets give. So it uses one BLAS thread, as they do, and whatever crosses the tree
goes through the same encoding.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from peerfit import plain
from peerfit.job import Job
from peerfit.network import Exchange, Gather, Place, Talk, hops, require_finite
from peerfit.problem import Task
from peerfit.solver import Outcome, Solver


class Traffic(NamedTuple):
    exchanges: int  # communication steps in sequence
    messages: int
    bytes: int  # of payload


Watch = Callable[[Sequence[Solver], Traffic], bool | None]


def simulate(
    places: Sequence[Place], job: Job, tasks: Sequence[Task], watch: Watch | None = None
) -> tuple[list[Outcome], Traffic]:
    """Run a job to its end. `watch` is called after each stage, and ends the run early by returning True."""
    solvers = [Solver(place, job, task) for place, task in zip(places, tasks, strict=True)]
    network = Network(places)
    with threadpool_limits(1), np.errstate(all="ignore"):
        while solvers[0].outcome is None:
            network.run([solver.advance() for solver in solvers])
            if watch is not None and watch(solvers, network.traffic):
                for solver in solvers:
                    solver.stop()
    return [solver.outcome for solver in solvers if solver.outcome is not None], network.traffic


def _transmitted(value: plain.Plain) -> tuple[plain.Plain, int]:
    """A value as its receiver decodes it, and the length of its encoding. Most are vectors, which arrive unchanged."""
    if type(value) is np.ndarray and value.dtype == plain.FLOAT and value.flags.c_contiguous:
        return value, _encoded_length(value.shape)
    encoded = plain.encode(value)
    return plain.decode(encoded), len(encoded)


@lru_cache(maxsize=64)
def _encoded_length(shape: tuple[int, ...]) -> int:
    return len(plain.encode(np.zeros(shape)))


class Network:
    """Answers all agents' requests, a round at a time, and counts the traffic."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.traffic = Traffic(0, 0, 0)
        self._places = places
        self._neighbours = [np.array(place.neighbours, dtype=np.intp) for place in places]
        self._links = sum(len(place.neighbours) for place in places)
        *self._below_root, self._root = sorted(places, key=lambda place: -place.depth)

    def run(self, talks: Sequence[Talk[Any]]) -> list[Any]:
        """Drive one talk per agent to its end, and return their results."""
        answer: Callable[[int], Any] = lambda _: None  # noqa: E731
        while True:
            requests: list[Any] = []
            results = []
            for index, talk in enumerate(talks):
                try:
                    requests.append(talk.send(answer(index)))
                except StopIteration as end:
                    results.append(end.value)
            if not requests:
                return results
            if results or len(set(map(type, requests))) > 1:
                raise RuntimeError("the agents are out of step: their requests differ in kind")
            answer = self._exchange(requests) if isinstance(requests[0], Exchange) else self._gather(requests)

    def _exchange(self, requests: Sequence[Exchange]) -> Callable[[int], Any]:
        vectors = require_finite(np.array([request.vector for request in requests]))
        self._count(requests[0], self._links, self._links * vectors[0].nbytes)
        # Rows are picked as each agent's turn comes, so that they are still in the cache when it reads them.
        return lambda index: vectors.take(self._neighbours[index], axis=0)

    def _gather(self, requests: Sequence[Gather]) -> Callable[[int], Any]:
        sent: dict[int, plain.Plain] = {}

        def fold(place: Place) -> plain.Plain:
            return requests[place.index].fold(map(sent.pop, place.children))

        size = 0
        for place in self._below_root:
            sent[place.index], length = _transmitted(fold(place))
            size += length
        encoded = requests[self._root.index].conclude(fold(self._root))
        edges = len(self._below_root)
        self._count(requests[0], 2 * edges, size + edges * len(encoded))
        answer = plain.decode(encoded)
        return lambda _: answer

    def _count(self, request: Exchange | Gather, messages: int, size: int) -> None:
        before = self.traffic
        self.traffic = Traffic(
            before.exchanges + hops(request, self._root), before.messages + messages, before.bytes + size
        )
