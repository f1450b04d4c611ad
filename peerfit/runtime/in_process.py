"""The in-process runtime: every agent's solver, in lockstep, with no sockets.

It gives the bits that agents on sockets give. So it uses one BLAS thread, as they do, and whatever crosses the tree
goes through the same encoding.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from peerfit.comm import serialization
from peerfit.comm.fixed_point import Encoding
from peerfit.comm.requests import AllReduce, Computation, Exchange, Neighbourhood, Request, Sum, hops, require_finite
from peerfit.config.job import Job
from peerfit.errors import AgentError
from peerfit.optim.task import Task
from peerfit.runtime.solver import Outcome, Solver


class Traffic(NamedTuple):
    exchanges: int  # communication steps in sequence
    messages: int
    bytes: int  # of payload


Watch = Callable[[Sequence[Solver], Traffic], bool | None]


def simulate(
    neighbourhoods: Sequence[Neighbourhood], job: Job, tasks: Sequence[Task], watch: Watch | None = None
) -> tuple[list[Outcome], Traffic]:
    """Run a job to its end. `watch` is called after each stage, and ends the run early by returning True."""
    solvers = [Solver(neighbourhood, job, task) for neighbourhood, task in zip(neighbourhoods, tasks, strict=True)]
    network = Network(neighbourhoods)
    with threadpool_limits(1), np.errstate(all="ignore"):
        while solvers[0].outcome is None:
            network.run([solver.advance() for solver in solvers])
            if watch is not None and watch(solvers, network.traffic):
                for solver in solvers:
                    solver.stop()
    return [solver.outcome for solver in solvers if solver.outcome is not None], network.traffic


class Network:
    """Answers all agents' requests, a round at a time, and counts the traffic."""

    def __init__(self, neighbourhoods: Sequence[Neighbourhood]) -> None:
        self.traffic = Traffic(0, 0, 0)
        self._neighbourhoods = neighbourhoods
        self._neighbours = [np.array(neighbourhood.neighbours, dtype=np.intp) for neighbourhood in neighbourhoods]
        self._links = sum(len(neighbourhood.neighbours) for neighbourhood in neighbourhoods)
        *self._below_root, self._root = sorted(neighbourhoods, key=lambda neighbourhood: -neighbourhood.depth)
        self._rounds: dict[type, Callable[[Any], Callable[[int], Any]]] = {
            Exchange: self._exchange,
            Sum: self._sum,
            AllReduce: self._all_reduce,
        }

    def run(self, computations: Sequence[Computation[Any]]) -> list[Any]:
        """Drive one computation per agent to its end, and return their results."""
        answer: Callable[[int], Any] = lambda _: None  # noqa: E731
        while True:
            requests: list[Any] = []
            results = []
            for index, computation in enumerate(computations):
                try:
                    requests.append(computation.send(answer(index)))
                except StopIteration as end:
                    results.append(end.value)
            if not requests:
                return results
            if results or len(set(map(type, requests))) > 1:
                raise RuntimeError("the agents are out of step: their requests differ in kind")
            answer = self._rounds[type(requests[0])](requests)

    def _exchange(self, requests: Sequence[Exchange]) -> Callable[[int], Any]:
        try:
            vectors = require_finite(np.array([request.vector for request in requests]))
        except ValueError:
            raise AgentError("The method's agents sent arrays of different sizes in one exchange.") from None
        self._count(requests[0], self._links, self._links * vectors[0].nbytes)
        # Rows are picked as each agent's turn comes, so that they are still in the cache when it reads them.
        return lambda index: vectors.take(self._neighbours[index], axis=0)

    def _sum(self, requests: Sequence[Sum]) -> Callable[[int], Any]:
        # Masks cancel exactly, so leaving them out changes no bit.
        encodings = [Encoding(request.parts, len(requests)) for request in requests]
        encoding, total = encodings[self._root.index], sum(each.integer() for each in encodings)
        sent = len(self._below_root) * encoding.size
        return self._broadcast(requests[0], sent, requests[self._root.index].answer(encoding, total))

    def _all_reduce(self, requests: Sequence[AllReduce[object]]) -> Callable[[int], Any]:
        sent: dict[int, bytes] = {}

        def reduce(agent: Neighbourhood) -> object:
            return requests[agent.index].reduce(serialization.decode(sent[child]) for child in agent.children)

        for agent in self._below_root:
            sent[agent.index] = serialization.encode(reduce(agent))
        encoded = requests[self._root.index].answer(reduce(self._root))
        return self._broadcast(requests[0], sum(map(len, sent.values())), encoded)

    def _broadcast(self, request: Request, sent_up: int, encoded: bytes) -> Callable[[int], Any]:
        edges, answer = len(self._below_root), serialization.decode(encoded)
        self._count(request, 2 * edges, sent_up + edges * len(encoded))
        return lambda _: answer

    def _count(self, request: Request, messages: int, size: int) -> None:
        before = self.traffic
        self.traffic = Traffic(
            before.exchanges + hops(request, self._root), before.messages + messages, before.bytes + size
        )
