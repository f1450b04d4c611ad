"""What the final check can measure of a function that is known only by its gradient: a `task.Objective`.

Curvature comes from differences of the agent's own gradient, which cost no exchange.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerfit.comm.fixed_point import Part
from peerfit.comm.requests import Computation, summed
from peerfit.comm.serialization import Array
from peerfit.errors import AgentError
from peerfit.optim.oracle import EPSILON, Oracle, norm
from peerfit.optim.problem import Problem
from peerfit.optim.task import Conclusion, Survey

_GROUPS = 32  # with more variables than this, several are nudged at once
_NUDGE = 1e-5  # of a variable's size: about the cube root of the rounding, which suits a central difference
_LEVEL = 1e-6  # of the gradient's terms: a slope that the error in a flat direction can explain
_ZERO = 1e-22  # of the starting point: an optimum this small is one at 0, to which no error is relative


class Local(NamedTuple):
    """What an agent has measured around one point."""

    x: Array
    gradient: Array
    sizes: Array  # of each variable: its own or, if that is too small to move the gradient, one that is not
    diagonal: Array
    terms: Array  # the size of what adds up to each entry of the gradient, which sets its rounding


class BlackBox:
    shares_matrix = False
    can_prove = False

    def __init__(self, problem: Problem, agent: str, names: Sequence[str] | None) -> None:
        self.problem, self._oracle, self._names = problem, Oracle(problem, agent), names
        self._last: Local | None = None

    def terms(self, x: Array) -> list[Part]:
        local = self._around(x)
        return [local.gradient, local.diagonal, local.terms, np.ones(1)]

    def survey(self, x: Array, totals: list[Array]) -> Survey | None:
        gradient, diagonal, terms = (total / totals[3][0] for total in totals[:3])
        if not np.isfinite([gradient, diagonal, terms]).all():
            return None
        flat = np.where(diagonal > 0, 0.0, np.where(x == self.problem.x0, 1.0, x - self.problem.x0))
        typical = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0
        if x.size > _GROUPS:  # then each entry is only a rough estimate
            diagonal = np.where((typical / 30 < diagonal) & (diagonal < 30 * typical), typical, diagonal)
        diagonal = np.where(diagonal > 0, diagonal, typical)
        # Rounding excuses an error only in a variable that is as good as 0 beside the others, however flat it is.
        whole = np.abs(x).max() + terms.max() / diagonal.max()
        rounding = 32 * EPSILON * np.minimum(terms / diagonal, whole) + _ZERO * np.abs(self.problem.x0).max()
        return Survey(
            x=x,
            totals=totals,
            gradient=gradient,
            diagonal=diagonal,
            noise=EPSILON * terms / 2,
            rounding=rounding,
            blur=float(diagonal @ rounding**2) / x.size,
            flat=flat if flat.any() and self.problem.penalty is None else None,
            travel=x - self.problem.x0,
            negligible=np.zeros(x.size),
        )

    def product(self, x: Array, direction: Array) -> Array:
        """A short difference has the right curvature, and a long one less rounding. A quadratic allows both."""
        local = self._around(x)
        length = 1 / float((np.abs(direction) / local.sizes).max())
        short = self._difference(x, local.gradient, _NUDGE * length * direction)
        if short is None:
            return np.full(x.size, np.nan)
        long = self._difference(x, local.gradient, length * direction)
        if long is not None and norm(long - short / _NUDGE) <= 8 * EPSILON / _NUDGE * norm(local.terms + np.abs(long)):
            return long / length
        return short / (_NUDGE * length)

    def coefficients(self, x: Array) -> Array:
        return x

    @np.errstate(all="ignore")
    def errors(self, x: Array, step: Array, floor: Array) -> Array:
        return np.where(step == 0, 0.0, np.abs(step) / np.maximum(np.abs(x), floor))

    def curvature_holds(self, survey: Survey, step: Array) -> bool:
        return True  # a step that passes is shorter than the differences that measured the curvature

    def may_pass(self, survey: Survey) -> bool:
        return True

    def hides_optimum(self, x: Array, flat: Array) -> Computation[bool]:
        """A valley of minimizers is level far to both sides. Anything else may be the end of an endless slope."""
        move = 4 * flat  # well past the start, where any slope was still steep
        sums = np.full((2, 2), np.nan)  # outside the domain is not level
        for side, own in zip((1, -1), sums, strict=True):
            with contextlib.suppress(AgentError):
                if (gradient := self._oracle.gradient(x + side * move)) is not None:
                    own[:] = side * move @ gradient, np.abs(move) @ (np.abs(gradient) + self._around(x).terms)
        return (yield from summed(bool, [*sums.T], lambda totals: not (np.abs(totals[0]) <= _LEVEL * totals[1]).all()))

    def rescaled(self, survey: Survey) -> tuple[None, Array]:
        return None, survey.x

    def prove_no_optimum(self, x: Array, earlier: Array) -> Computation[str | None]:
        yield from ()
        return None

    def conclude(self, survey: Survey, passed: bool, singular: bool) -> Conclusion:
        flat = "The objective is flat in some direction, as far as rounding shows, so this is one of many minimizers."
        return Conclusion(None, [flat] if passed and singular else [], {})

    def complete(self, x: Array, conclusion: Conclusion) -> Computation[Conclusion]:
        yield from ()
        return conclusion

    def explain(self, survey: Survey, worst: int) -> tuple[str, str]:
        name = f"x[{worst}]" if self._names is None else repr(self._names[worst])
        return name, "The objective may be very flat in some direction, or its gradient may not be smooth."

    def _difference(self, x: Array, gradient: Array, move: Array) -> Array | None:
        """The gradient's change over a move: the mean of both ways or, across a kink, the smaller.

        None if either end lies outside the domain.
        """
        with contextlib.suppress(AgentError):
            ahead, behind = self._oracle.gradient(x + move), self._oracle.gradient(x - move)
            if ahead is not None and behind is not None:
                less, more = sorted([ahead - gradient, gradient - behind], key=lambda change: float(change @ move))
                return less if norm(more) > 2 * norm(less) else (ahead - behind) / 2
        return None

    def _around(self, x: Array) -> Local:
        if self._last is not None and np.array_equal(self._last.x, x):
            return self._last
        gradient = self._oracle.land(x, x).gradient
        typical = norm(x) / x.size**0.5 or 1.0
        sizes = np.maximum(np.abs(x), typical) if x.size > _GROUPS else np.where(x == 0, 1e-6 * typical, np.abs(x))
        signs = np.where(np.cos(np.arange(x.size, dtype=float) ** 2) > 0, 1.0, -1.0)
        diagonal, terms = np.zeros(x.size), np.abs(gradient)
        for group in (slice(first, None, _GROUPS) for first in range(min(x.size, _GROUPS))):
            for _ in range(12):
                move = np.zeros(x.size)
                move[group] = _NUDGE * (signs * sizes)[group]
                if (change := self._difference(x, gradient, move)) is None:
                    break
                diagonal[group] = np.abs(change[group] / move[group])
                if norm(change[group]) > 1e-7 * norm(terms[group]) or sizes[group].min() > 1e6 * typical:
                    terms = terms + np.abs(change) * float((np.abs(x[group]) / np.abs(move[group])).max())
                    break
                sizes[group] *= 100
        self._last = Local(x, gradient, sizes, diagonal, terms)
        return self._last
