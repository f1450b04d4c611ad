"""tree-newton, our own method: exact sums over the spanning tree in place of gossip, and a Newton step at the root.

    every agent:    its objective, gradient and Hessian at the common x
    up the tree:    their sums
    the root:       the final check of x and, unless that passes, the next x
    down the tree:  that x

An iteration is one `Sum`, or 2·height exchanges. A step that fails to lower the objective is shortened. Where no matrix
may travel, `optim.quasi_newton` takes the place of this iteration. The paper's theorems cover neither.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerfit.comm.requests import Computation, summed
from peerfit.comm.serialization import Array, structure
from peerfit.config.settings import setting
from peerfit.errors import DivergedError
from peerfit.optim.check import Finding, judge, newton_step, rescale
from peerfit.optim.methods.base import Constants, Method
from peerfit.optim.proposal import linear_change
from peerfit.optim.run import Verdict
from peerfit.optim.task import Objective, Survey

_SUFFICIENT = 1e-4  # of the fall that the gradient promised
_PATIENCE = 25  # iterations without progress
_REVIEW_EVERY = 12  # iterations, while there may be no optimum


@dataclass(frozen=True, kw_only=True)
class TreeNewtonConstants(Constants):
    memory: int | None = setting(None, int, "How many secants the root keeps, where no matrix travels.", least=1)


class TreeNewton(Method[TreeNewtonConstants]):
    name = "tree-newton"
    constants_type = TreeNewtonConstants
    takes_prox = True


class Anchor(NamedTuple):
    """The best point so far."""

    x: Array
    value: float
    gradient: Array
    distance: float | None


class State(NamedTuple):
    """It is the same on every agent."""

    x: Array  # the next trial
    alpha: float = 1.0  # the share of the step that leads to it
    verdict: Verdict = Verdict()
    anchor: Anchor | None = None
    damping: float = 1.0  # the weight of the survey's damper, if it has one
    record: float | None = None  # the Newton decrement when it last halved
    idle: int = 0  # iterations since then, or since the objective last fell
    k: int = 0
    detoured: bool = False  # since the anchor


class NewtonRun:
    """A `Run`."""

    def __init__(self, objective: Objective, tol: float) -> None:
        self._objective, self._tol, self._penalty = objective, tol, objective.problem.penalty

    def start(self, x0: Array) -> Computation[State]:
        yield from ()
        return State(x0 if self._penalty is None else self._penalty.prox(x0, 0.0))

    def step(self, state: State) -> Computation[State]:
        return (yield from summed(State, self._objective.terms(state.x), lambda totals: self._decide(state, totals)))

    def point(self, state: State) -> Computation[Array]:
        yield from ()
        return state.x if state.anchor is None else state.anchor.x

    def resume(self, state: State, finding: Finding) -> State:
        return state._replace(verdict=state.verdict._replace(status=None, finding=None))

    def restore(self, saved: object) -> State:
        return structure(State, saved)

    def _decide(self, state: State, totals: list[Array]) -> State:
        objective, anchor = self._objective, state.anchor
        state = state._replace(k=state.k + 1, idle=state.idle + 1)
        survey = objective.survey(state.x, totals)
        if survey is None or survey.value is None:
            if anchor is not None:
                return self._shortened(state, anchor, None)
            if state.k > 1:
                raise DivergedError("The run diverged: the objective overflows at its starting point.")
            return state._replace(x=objective.problem.x0)
        value = survey.value + (0.0 if self._penalty is None else float(self._penalty.l1 @ np.abs(state.x)))
        if anchor is not None:
            promised = -linear_change(anchor.x, anchor.gradient, self._penalty, state.x)
            if value > anchor.value - _SUFFICIENT * promised + survey.value_noise:
                return self._detour(state, anchor, survey) or self._shortened(state, anchor, survey)
            if value < anchor.value - survey.value_noise:
                state = state._replace(idle=0)
            state = state._replace(damping=state.damping / (10 if state.alpha == 1 else 1))
        if survey.stale:
            return state._replace(verdict=state.verdict._replace(status="review", finding=rescale(objective, survey)))
        return self._advanced(state, survey, value)

    def _advanced(self, state: State, survey: Survey, value: float) -> State:
        finding = judge(self._objective, survey, newton_step(self._objective, survey), self._tol)
        if state.record is None or finding.decrement < state.record / 2:
            state = state._replace(record=finding.decrement, idle=0)
        move = finding.move
        if survey.damper is not None and not (state.k > 1 and finding.distance is not None and finding.distance < 1e-3):
            move = newton_step(self._objective, survey, state.damping).move
        assert move is not None
        verdict = Verdict(None, finding.distance, 0.0)
        if finding.passed or (self._tol and state.idle > _PATIENCE):
            verdict = verdict._replace(status="candidate", finding=finding)
        elif finding.suspect and state.k % _REVIEW_EVERY == 0:
            verdict = verdict._replace(status="review", finding=finding)
        anchor = Anchor(survey.x, value, survey.gradient, finding.distance)
        return state._replace(x=survey.x + move, alpha=1.0, verdict=verdict, anchor=anchor, detoured=False)

    def _detour(self, state: State, anchor: Anchor, survey: Survey) -> State | None:
        """A trial that has crossed a kink may see curvature that the anchor cannot, so its own step is worth a try."""
        if state.detoured or survey.damper is None or survey.singular:
            return None
        x = survey.x + newton_step(self._objective, survey).move
        descends = linear_change(anchor.x, anchor.gradient, self._penalty, x) < 0
        return state._replace(x=x, detoured=True) if descends else None

    def _shortened(self, state: State, anchor: Anchor, survey: Survey | None) -> State:
        """Try again nearer the anchor, where the slope along the step would be 0 if it grew evenly."""
        move, share = state.x - anchor.x, 0.1
        if survey is not None and (bend := float(move @ (survey.gradient - anchor.gradient))) > 0:
            share = min(max(-linear_change(anchor.x, anchor.gradient, self._penalty, state.x) / bend, 0.1), 0.5)
        damping = min(10 * state.damping, 1.0) if state.alpha == 1 else state.damping
        verdict = state.verdict._replace(status="candidate" if self._tol and state.idle > 4 * _PATIENCE else None)
        return state._replace(x=anchor.x + share * move, alpha=state.alpha * share, damping=damping, verdict=verdict)
