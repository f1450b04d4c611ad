"""The final check. It looks at a candidate point, whatever method found it and however the iterates moved.

The agents sum their gradients and curvatures there, and the root computes the Newton step; under a penalty, the
proximal one. The check passes if that step changes each coefficient by less than the tolerance, and if the curvature is
sure to hold along it, so that the step really is the distance to the optimum.

Where a matrix may travel this is one tree pass. Elsewhere `krylov` finds the step, at a pass for each product.
"""

from typing import NamedTuple

import numpy as np

from peerfit.comm.fixed_point import UnitScale
from peerfit.comm.requests import Computation, Sum
from peerfit.comm.serialization import Array, structure
from peerfit.errors import DivergedError
from peerfit.optim.curvature import Factored
from peerfit.optim.krylov import Krylov
from peerfit.optim.oracle import EPSILON, norm
from peerfit.optim.proposal import linear_change, propose, residual
from peerfit.optim.scaling import Scaling, whitening
from peerfit.optim.task import Conclusion, Objective, Survey

_LOOSEST = 1e-5  # a tolerance that a run may settle for, once rounding lets it get no nearer
_ROUNDING_SLACK = 1e3  # and how much more an error may then exceed its own rounding
_GOSSIP_DAMPING = 0.1  # keeps a direction that has no curvature just here from being stretched without bound
_LEVELS_OFF = "The objective levels off here, so it may have no optimum, or many. Try a penalty, as --l2 0.001."
_FAR = 1e30


class Step(NamedTuple):
    """The Newton step from a surveyed point."""

    move: Array
    solved: bool = True  # if not, the true step may be longer
    uncertainty: Array | None = None  # what rounding could add to each entry
    flat: Array | None = None  # a direction that has neither curvature nor slope


class Finding(NamedTuple):
    """The result of a check, which every agent gets."""

    x: Array
    passed: bool = False
    distance: float | None = None  # the greatest relative error of any coefficient
    decrement: float = 0.0  # the fall in the objective that the step promises
    move: Array | None = None
    cause: str = ""
    conclusion: Conclusion | None = None
    suspect: bool = False  # that there is no optimum
    variables: object = None  # if these were stale, better ones; `x` is then in those, and nothing else is known
    gradient: Array | None = None
    scaling: Array | None = None  # a better `Scaling.matrix`, if one was asked for


def final_check(
    objective: Objective, x: Array, agents: int, tol: float, thorough: bool, limit: tuple[Scaling, float] | None
) -> Computation[Finding]:
    """Check x. Unless `thorough`, the search for the step ends as soon as the check is sure to fail.

    A check that fails also finds a better scaling, if the one in `limit` has drifted by more than the factor beside it.
    """
    surveys: list[Survey] = []  # at the root
    searches: list[Krylov] = []

    def conclude(step: Step) -> Finding:
        [survey] = surveys
        finding = judge(objective, survey, step, tol)._replace(gradient=survey.gradient)
        if not finding.passed and limit is not None:
            factor = None if objective.problem.penalty else damped(survey, _GOSSIP_DAMPING)
            if limit[1] == 0 or limit[0].drift(survey.diagonal, factor) > limit[1]:
                return finding._replace(scaling=whitening(survey.diagonal, factor))
        return finding

    def next_direction() -> Array | tuple[Finding, Array | None]:
        [survey], [search] = surveys, searches
        step = Step(*search.step())
        if search.direction is None or (not thorough and distance(objective, survey, step.move, tol)[0] > 10 * tol):
            return conclude(step), step.flat
        return search.direction

    def begin(totals: list[Array]) -> Array | tuple[Finding, Array | None]:
        if (survey := objective.survey(x, totals)) is None:
            raise DivergedError("The run diverged: the objective overflows at its last point.")
        if survey.stale:
            return rescale(objective, survey), None
        surveys.append(survey)
        if survey.factor is not None:
            return conclude(newton_step(objective, survey)), None
        searches.append(Krylov(survey, objective.problem.penalty, search=tol > 0))
        return next_direction()

    def learn(totals: list[Array]) -> Array | tuple[Finding, Array | None]:
        searches[0].learn(totals[0] / agents)
        return next_direction()

    answer = yield Sum(objective.terms(x), begin)
    while isinstance(answer, np.ndarray):
        direction, scale = answer
        answer = yield Sum([UnitScale(scale * objective.product(x, scale * direction))], learn)
    finding, flat = structure(Finding, answer[0]), answer[1]
    if finding.passed and flat is not None and (yield from objective.hides_optimum(finding.x, flat)):
        conclusion = finding.conclusion and finding.conclusion._replace(notices=[], extras={})
        return finding._replace(passed=False, distance=None, cause=_LEVELS_OFF, conclusion=conclusion, suspect=True)
    return finding


def rescale(objective: Objective, survey: Survey) -> Finding:
    variables, x = objective.rescaled(survey)
    return Finding(
        x, cause="No scaling of the columns suits the curvature.", suspect=survey.suspect, variables=variables
    )


def damped(survey: Survey, damping: float) -> Array | None:
    if survey.factor is None or survey.damper is None or not damping:
        return survey.factor
    return np.vstack([(1 - damping) ** 0.5 * survey.factor, damping**0.5 * survey.damper])


def newton_step(objective: Objective, survey: Survey, damping: float = 0.0) -> Step:
    """The step of a survey that has a matrix."""
    x, gradient, penalty, factor = survey.x, survey.gradient, objective.problem.penalty, damped(survey, damping)
    assert factor is not None
    scale = survey.diagonal**-0.5
    pulls = np.abs(gradient) if penalty is None else np.abs(gradient) + penalty.l1
    noise = survey.noise + 8 * EPSILON * pulls
    curvature = Factored(factor, scale, noise, far=1e3 * norm((np.abs(x) + survey.negligible) / scale))
    if penalty is None:
        return Step(-curvature.solve(gradient, slice(None)))
    move = propose(x, gradient, penalty, curvature, solved=1e-13) - x
    # An active-set method that gave up must not pass for one that had nothing to do.
    left = residual(x + move, gradient + curvature.times(move), penalty)
    blur = noise + 8 * EPSILON * (np.abs(factor) @ (np.abs(x) + np.abs(move))) @ np.abs(factor)
    return Step(
        move, solved=norm(scale * left) <= norm(scale * blur) + 1e-9 * norm(scale * residual(x, gradient, penalty))
    )


def distance(objective: Objective, survey: Survey, move: Array, tol: float, slack: float = 1.0) -> tuple[float, int]:
    """The greatest relative change that a move makes to any coefficient, and which one that is."""
    floor = np.maximum(survey.negligible, slack * survey.rounding / (tol or _LOOSEST))
    errors = np.nan_to_num(objective.errors(survey.x, move, floor), nan=_FAR, posinf=_FAR)
    return min(float(errors.max()), _FAR), int(errors.argmax())


def judge(objective: Objective, survey: Survey, step: Step, tol: float) -> Finding:
    move, penalty = np.nan_to_num(step.move, posinf=_FAR, neginf=-_FAR), objective.problem.penalty
    hidden = survey.hidden * (survey.x + move != 0)
    bound = move + np.copysign(hidden if step.uncertainty is None else hidden + step.uncertainty, move)
    error, worst = distance(objective, survey, bound, tol)
    decrement = max(-linear_change(survey.x, survey.gradient, penalty, survey.x + move), 0.0)
    near = error < tol
    is_rounding = decrement <= survey.blur
    if step.uncertainty is not None:
        is_rounding = is_rounding or bool((np.abs(move) <= 2 * step.uncertainty + survey.rounding).all())
    if tol and not near and is_rounding:  # no further iteration could shorten the step
        near = distance(objective, survey, bound, max(tol, _LOOSEST), _ROUNDING_SLACK)[0] < max(tol, _LOOSEST)
    measured = step.solved and objective.curvature_holds(survey, move)
    name, cause = objective.explain(survey, worst)
    passed = near and measured and objective.may_pass(survey)
    if not tol:
        cause = "With --tol 0, a run never stops early."
    elif not near:
        cause = f"The coefficient of {name} is still off by {_share(error)}. {cause}"
    elif not passed:
        cause = f"The curvature is too uncertain to show that the coefficient of {name} is right. {cause}"
    return Finding(
        survey.x,
        passed,
        error if measured or not near else None,
        decrement if np.isfinite(decrement) else _FAR,
        move,
        "" if passed else cause.strip(),
        objective.conclude(survey, passed, survey.singular or step.flat is not None),
        survey.suspect,
    )


def _share(error: float) -> str:
    return (
        "more than its own size"
        if error >= 1
        else f"about {error:.0%}"
        if error >= 0.01
        else f"{error:.0e} of its size"
    )
