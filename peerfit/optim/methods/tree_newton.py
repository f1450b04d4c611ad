"""tree-newton, our own method: exact averages over the spanning tree in place of gossip, and a quasi-Newton step.

    every agent:  ∇f_i(x) at the common x, with ∇²f_i(x) if the problem shares it
    up the tree:  their sums
    the root:     the next x, from the curvature seen so far (see `search`)
    down the tree: that x

An iteration is one `AllReduce`, or 2·height exchanges. Like ADOLF it takes its step from secants and needs no function
value, but the paper's theorems do not cover it. If it stalls, the solver hands over to adolf-edge.
"""

import math
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerfit.comm.requests import AllReduce, Computation, Neighbourhood
from peerfit.comm.serialization import Array, Plain
from peerfit.config.settings import setting
from peerfit.optim.methods.base import Constants, Method
from peerfit.optim.oracle import Oracle, Point, norm
from peerfit.optim.run import Verdict
from peerfit.optim.search import Memory, Sample, Search

_ROOT_WORK = 20_000_000  # secants² × variables, which bounds the root's time and memory
_LEAST_SECANTS, _MOST_SECANTS = 5, 200
_MOST_PROXIMAL_SECANTS = 40  # under a penalty, the root solves with them many times an iteration


@dataclass(frozen=True, kw_only=True)
class TreeNewtonConstants(Constants):
    memory: int | None = setting(None, int, "How many secants the root keeps.", least=1)


class Tally(NamedTuple):
    """The scalars that are summed along with the derivatives."""

    spread: float = 0.0
    overflows: float = 0.0
    suspects: float = 0.0  # that there is no optimum
    curvature: float = 0.0  # from the probe; only until the search begins
    checksum: float = 0.0  # of x, likewise


class State(NamedTuple):
    x: Array  # the next trial: the same bits on every agent, once the search has begun
    finite_at: Array  # the last x where this agent's gradient was finite
    alpha: float | None  # the inverse of the curvature along the last move; None until the search begins
    verdict: Verdict
    memory: Memory | None  # at the root alone


class TreeNewton(Method[TreeNewtonConstants]):
    name = "tree-newton"
    constants_type = TreeNewtonConstants
    takes_prox = True

    def __init__(
        self, neighbourhood: Neighbourhood, oracle: Oracle, constants: TreeNewtonConstants, tol: float
    ) -> None:
        self.agents = neighbourhood.size
        self.oracle = oracle
        size = oracle.problem.x0.size
        most = _MOST_SECANTS if oracle.problem.penalty is None else _MOST_PROXIMAL_SECANTS
        secants = constants.memory or max(min(math.isqrt(_ROOT_WORK // size), 4 * size, most), _LEAST_SECANTS)
        self.search = Search(oracle.problem, tol, secants)
        self.triangle = None if oracle.problem.hessian is None else np.tri(size, dtype=bool)

    def start(self, x0: Array) -> Computation[State]:
        yield from ()
        if (penalty := self.oracle.problem.penalty) is not None:
            x0 = penalty.prox(x0, 0.0)  # the search never leaves the feasible set
        return State(self.oracle.start(x0).x, x0, None, Verdict(), None)

    def step(self, state: State) -> Computation[State]:
        memory = state.memory

        def decide(sums: Array) -> Plain:
            nonlocal memory
            memory, *answer = self._at_root(state, sums)
            return answer

        own, finite_at = self._measure(state)
        x, alpha, verdict = yield AllReduce(own, np.add, decide)
        return State(x, finite_at, alpha, Verdict(*verdict), memory)

    def finish(self, state: State) -> Computation[Array]:
        x = state.x
        if state.verdict.status is None:  # cut short, with a trial that nobody has tested
            x = yield AllReduce(0.0, decide=lambda _: state.memory.anchor.x if state.memory else state.x)
        return x

    def restore(self, saved: Plain) -> State:
        x, finite_at, alpha, verdict, memory = saved
        return State(x, finite_at, alpha, Verdict(*verdict), memory and Memory(Sample(*memory[0]), *memory[1:]))

    def _measure(self, state: State) -> tuple[Array, Array]:
        """This agent's terms of the sums, and the last x where its gradient was finite."""
        x, oracle, recession = state.x, self.oracle, self.oracle.problem.recession
        gradient = oracle.gradient(x) if state.alpha else oracle.start(x).gradient
        if gradient is None:
            oracle.land(x, state.finite_at)  # raises, unless a shorter step would do
            size = x.size + (0 if self.triangle is None else int(self.triangle.sum()))
            return np.concatenate((np.zeros(size), Tally(overflows=1))), state.finite_at
        tally = Tally(norm(gradient), 0.0, float(recession is not None and recession.suspected(x)))
        if state.alpha is None:
            tally = tally._replace(curvature=oracle.probe(Point(x, gradient)).greatest, checksum=_checksum(x))
        hessian = oracle.hessian(x)
        return np.concatenate((gradient, tally) if hessian is None else (gradient, hessian[self.triangle], tally)), x

    @np.errstate(all="ignore")
    def _at_root(self, state: State, sums: Array) -> tuple[Memory | None, Array, float | None, Verdict]:
        sample, tally = self._unpack(state.x, sums)
        if state.memory is not None:
            memory = self.search.learn(state.memory, state.x, None if tally.overflows else sample)
        elif tally.checksum == self.agents * _checksum(state.x):
            memory = self.search.begin(sample, tally.curvature / self.agents)
        else:  # the agents began at different points, and all move to the root's
            return None, state.x, None, Verdict()
        x, verdict = self.search.decide(memory)
        return memory, x, 1 / memory.scale, verdict._replace(suspect=tally.suspects > 0)

    def _unpack(self, x: Array, sums: Array) -> tuple[Sample, Tally]:
        means, tally = sums[: -len(Tally._fields)] / self.agents, Tally(*sums[-len(Tally._fields) :].tolist())
        hessian = None
        if self.triangle is not None:
            hessian = np.empty(self.triangle.shape)
            hessian[self.triangle] = hessian.T[self.triangle] = means[x.size :]
        return Sample(x, means[: x.size], hessian, tally.spread / self.agents), tally


def _checksum(x: Array) -> int:
    return zlib.crc32(x.tobytes())
