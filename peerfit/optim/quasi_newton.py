"""tree-newton where no matrix may travel: agents sum gradients alone, and the root's `Search` proposes each point."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from peerfit.comm.requests import Computation, Sum, summed
from peerfit.comm.serialization import Array, structure
from peerfit.optim.check import Finding
from peerfit.optim.oracle import Oracle, Point, norm
from peerfit.optim.proposal import stepped
from peerfit.optim.run import Verdict
from peerfit.optim.search import Memory, Sample, Search

_ROOT_WORK = 20_000_000  # secants² × variables, which bounds the root's time and memory
_LEAST_SECANTS, _MOST_SECANTS = 5, 200
_MOST_PROXIMAL_SECANTS = 40  # under a penalty, the root solves with them many times an iteration


class Tally(NamedTuple):
    """The scalars that are summed along with the gradients."""

    spread: float = 0.0
    curvature: float = 0.0  # from the probe; only until the search begins
    checksum: float = 0.0  # of x, likewise


class State(NamedTuple):
    x: Array  # the next trial: the same bits on every agent, once the search has begun
    finite_at: Array  # the last x where this agent's gradient was finite
    alpha: float | None  # the inverse of the curvature along the last move; None until the search begins
    verdict: Verdict
    memory: Memory | None  # at the root alone


class QuasiNewtonRun:
    """A `Run`."""

    def __init__(self, oracle: Oracle, agents: int, secants: int | None, tol: float, can_prove: bool) -> None:
        self._agents, self._oracle = agents, oracle
        size, penalty = oracle.problem.x0.size, oracle.problem.penalty
        most = _MOST_SECANTS if penalty is None else _MOST_PROXIMAL_SECANTS
        secants = secants or max(min(math.isqrt(_ROOT_WORK // size), 4 * size, most), _LEAST_SECANTS)
        self._search = Search(penalty, tol, secants, can_prove)

    def start(self, x0: Array) -> Computation[State]:
        yield from ()
        if (penalty := self._oracle.problem.penalty) is not None:
            x0 = penalty.prox(x0, 0.0)  # the search never leaves the feasible set
        return State(self._oracle.start(x0).x, x0, None, Verdict(), None)

    def step(self, state: State) -> Computation[State]:
        memory = state.memory

        def decide(totals: list[Array]) -> tuple[Array, float | None, Verdict]:
            nonlocal memory
            memory = self._learn(state, totals[0] / self._agents, Tally(*totals[1].tolist()))
            if memory is None:  # the agents began at different points, and all move to the root's
                return state.x, None, Verdict()
            x, verdict = self._search.decide(memory)
            return x, 1 / memory.scale, verdict

        gradient, tally = self._measure(state)
        x, alpha, verdict = yield Sum([gradient, np.array(tally)], decide)
        finite_at = state.x if np.isfinite(gradient[0]) else state.finite_at
        return State(x, finite_at, alpha, structure(Verdict, verdict), memory)

    def point(self, state: State) -> Computation[Array]:
        if state.verdict.status is not None:
            return state.x
        # The run was cut short, with a trial that nobody has tested.
        return (yield from summed(np.ndarray, [], lambda _: state.memory.anchor.x if state.memory else state.x))

    def resume(self, state: State, finding: Finding) -> State:
        memory = state.memory and state.memory._replace(record_age=0)
        x = state.x
        if state.verdict.status != "review" and finding.move is not None:  # it has directions that the search missed
            x = stepped(x, finding.move, self._oracle.problem.penalty)
        return state._replace(x=x, verdict=Verdict(None, finding.distance, 0.0), memory=memory)

    def restore(self, saved: object) -> State:
        return structure(State, saved)

    def _measure(self, state: State) -> tuple[Array, Tally]:
        x, oracle = state.x, self._oracle
        gradient = oracle.gradient(x) if state.alpha else oracle.start(x).gradient
        if gradient is None:
            oracle.land(x, state.finite_at)  # raises, unless a shorter step would do
            return np.full(x.size, np.nan), Tally()
        if state.alpha is None:
            return gradient, Tally(norm(gradient), oracle.probe(Point(x, gradient)).greatest, _checksum(x))
        return gradient, Tally(norm(gradient))

    def _learn(self, state: State, gradient: Array, tally: Tally) -> Memory | None:
        sample = Sample(state.x, gradient, tally.spread / self._agents)
        if state.memory is not None:
            return self._search.learn(state.memory, state.x, sample if np.isfinite(gradient).all() else None)
        if tally.checksum == self._agents * _checksum(state.x):
            return self._search.begin(sample, tally.curvature / self._agents)
        return None


def _checksum(x: Array) -> int:
    return zlib.crc32(x.tobytes())
