"""What the final check measures of a regression: an `optim.task.Objective`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerfit.comm.fixed_point import Part, UnitScale
from peerfit.comm.requests import Computation, total_of
from peerfit.comm.serialization import Array
from peerfit.config.job import Job
from peerfit.models.glm import outliers, scores
from peerfit.models.glm.agreement import Agreement
from peerfit.models.glm.covariance import Statistics
from peerfit.models.glm.diagnosis import Diagnosis, RowCurvature
from peerfit.models.glm.local_objective import LocalObjective, QuadraticPenalty
from peerfit.models.glm.losses import Loss, Observations
from peerfit.models.glm.moments import Frame, pack, unpack
from peerfit.models.glm.rescaling import Rescaling
from peerfit.models.glm.rows import transform
from peerfit.models.glm.separation import Separation
from peerfit.models.glm.standard_errors import StandardErrors
from peerfit.models.glm.totals import Pooled, Scalars, Totals
from peerfit.models.glm.variables import Variables
from peerfit.optim.oracle import EPSILON
from peerfit.optim.problem import Penalty, Problem
from peerfit.optim.task import Conclusion, Survey

_LEAST_EIGENVALUE = 1e-13  # of a Hessian with a unit diagonal; less than this is rounding
_NEGLIGIBLE = 1e-5  # of a coefficient's standard error
_SUSPECT_MARGIN = 8.0


class RegressionObjective:
    can_prove = True

    def __init__(
        self,
        job: Job,
        loss: Loss,
        agreed: Agreement,
        variables: Variables,
        data: tuple[Any, Observations],
        read: Callable[[], tuple[Any, Observations]],
    ) -> None:
        self._loss, self._agreed, self._variables = loss, agreed, variables
        self.shares_matrix, proximal = agreed.shares_matrix, job.l1 > 0 or job.nonnegative
        features, self._observations = data
        self._outliers = self._outlier_terms(features)
        rows = transform(features, variables.frame.centre, variables.scale, variables.intercept_scale)
        self._measured = variables.frame.rotated(rows)
        quadratic = QuadraticPenalty(variables, agreed.l2, proximal)
        self._local = LocalObjective(loss, rows, self._observations, variables, agreed.agents / agreed.mass, quadratic)
        self._may_lack_optimum = loss.no_optimum is not None and agreed.l2 == job.l1 == 0
        self._separation = Separation(loss, agreed, job, read)
        self._errors = StandardErrors(job, agreed, variables, self._local, self._measured, self._observations)
        self._diagnosis = Diagnosis(job, loss, agreed, variables)
        lengths = np.broadcast_to(variables.unit_lengths, variables.shape).ravel()
        self.problem = Problem(
            x0=variables.point(agreed.intercept, np.zeros((*variables.shape[:-1], len(variables.scale)))),
            gradient=self._gradient,
            penalty=Penalty(job.l1 * lengths, (lengths > 0) & job.nonnegative) if proximal else None,
            value=self._local.value,
            hessian=self._local.hessian if self.shares_matrix else None,
        )
        self.z, self.product, self.complete = self._local.z, self._local.product, self._errors.complete
        self._rescaling = Rescaling(loss, agreed, variables, quadratic, self.problem.penalty, job.tol)

    @np.errstate(all="ignore")
    def terms(self, x: Array) -> list[Part]:
        loss, local = self._loss, self._local
        z, y, weights = local.z(x), local.y, local.weights / self._agreed.agents
        values, slopes, majorant = loss.values(z, y), loss.slopes(z, y), loss.majorant(z, y)
        curvatures = loss.curvatures(z, y)
        masses = weights * _by_row(curvatures if majorant is None else majorant)
        suspects = (loss.margins(z, y) > _SUSPECT_MARGIN).sum() if self._may_lack_optimum else 0
        scalars = Scalars(
            (weights * values).sum(),
            (weights * np.abs(values)).sum(),
            masses.sum(),
            (weights * _by_row(slopes**2)).sum(),
            (weights * _by_row(curvatures * z * z)).sum(),
            suspects,
        )
        moments = local.rows.backward(masses)[1:], local.rows.squares(masses)[1:]
        parts = Totals(
            np.concatenate([scalars, *moments, self._measured.backward(weights * slopes).ravel()]),
            np.atleast_2d(np.where(curvatures > 0, self._norms / np.square(loss.trust(z, y)), 0.0) ** 4).sum(axis=1),
            scores.terms(self.score(z), self._agreed.mean[-1]),
            np.concatenate([self._errors.terms(z), (weights * loss.theta_terms(z, y)).sum(axis=1)]),
            self._outliers,
            pack(loss.hessian(self._measured, z, y, weights)) if self.shares_matrix else np.zeros(0),
            pack(self._measured.gram(masses)) if self.shares_matrix and majorant is not None else np.zeros(0),
        )
        return [*parts[:4], *map(UnitScale, parts[4:])]

    def survey(self, x: Array, totals: list[Array]) -> Survey | None:
        sums, variables, quadratic = Totals(*totals), self._variables, self._local.penalty
        if not np.isfinite(sums.vectors).all():
            return None
        scalars, moments, own, gradient = Pooled.of(sums, variables)
        point = x.reshape(variables.shape)
        pull = quadratic.gradient(point)
        diagonal = np.maximum(own + quadratic.ridge, 1e-100)

        # Rounding and sampling error are both a noise in z, which reaches each variable through its column.
        misfit, size = (scalars.slopes / moments.mass) ** 0.5, float(np.sqrt((own * point**2).sum() + scalars.scores))
        sampling = (misfit if self._loss.translates else min(misfit, 1.0)) / self._agreed.rows**0.5
        # Terms that cancel in z make its rounding worse, but do not make a greater error harmless.
        natural = 30 * (scalars.scores if self._loss.translates else moments.mass) ** 0.5
        through = np.sqrt(own) / diagonal

        def each(values: Array) -> Array:
            return np.broadcast_to(values, variables.shape).ravel()

        factor = damper = None
        singular, stale = False, self._rescaling.propose(x, sums) is not None
        if self.shares_matrix and not stale:
            if not np.isfinite(sums.hessian).all():
                return None
            factor, singular = self._factor(unpack(sums.hessian))
            damper = self._factor(unpack(sums.majorant))[0] if sums.majorant.size else None
        return Survey(
            x=x,
            totals=totals,
            gradient=(gradient + pull).ravel(),
            diagonal=each(diagonal),
            noise=each(4 * EPSILON * (misfit * np.sqrt(own) + np.abs(pull))),
            rounding=each(32 * EPSILON * (min(size, natural) + misfit) * through),
            hidden=each(EPSILON * size * through),
            blur=(32 * EPSILON * (size + misfit)) ** 2,
            negligible=each(_NEGLIGIBLE * sampling * through),
            value=scalars.value + 0.5 * float(np.vdot(point, pull)),
            value_noise=64 * EPSILON * (scalars.magnitude + float(np.vdot(point, pull)) + misfit * size),
            factor=factor,
            damper=damper,
            singular=singular,
            stale=stale,
            suspect=scalars.suspects > 0,
        )

    def _factor(self, hessian: Array) -> tuple[Array, bool]:
        """From the rows' Hessian as it is measured: a factor of the whole one in x, and whether the rows' is singular.

        An eigenvalue that may be rounding counts as 0, so that a step errs on the long side.
        """
        variables, cobasis = self._variables, self._variables.frame.cobasis
        outputs, size = variables.shift.size, np.sqrt(np.maximum(hessian.diagonal(), 1e-10))
        squares, axes = np.linalg.eigh(hessian / np.outer(size, size))
        kept = squares > _LEAST_EIGENVALUE * max(squares[-1], 1.0)
        factor = np.sqrt(squares[kept])[:, None] * axes[:, kept].T * size
        if cobasis is not None:
            factor = (factor.reshape(-1, len(cobasis)) @ cobasis).reshape(len(factor), outputs * cobasis.shape[1])
        rank = max(outputs - 1, 1) * (len(hessian) // outputs - (not variables.intercept_scale))
        return np.vstack([factor, self._local.penalty.factor()]), bool(kept.sum() < rank)

    def coefficients(self, x: Array) -> Array:
        """For each output, z at the pooled mean and then the standardized coefficients."""
        at_mean, weights = self._variables.coefficients(x, self._agreed.mean[:-1])
        return np.concatenate([at_mean[..., None], weights * self._agreed.deviation[:-1]], axis=-1).ravel()

    @np.errstate(all="ignore")
    def errors(self, x: Array, step: Array, floor: Array) -> Array:
        variables, centre = self._variables, self._variables.frame.centre
        (at_centre, weights), (change, changes), (least, leasts) = map(variables.changes, (x, step, floor))
        at_centre = at_centre + variables.shift
        least = np.sqrt(least**2 + np.square(leasts) @ np.square(centre)) + 1e-9 * np.abs(at_centre)
        sizes = np.maximum(np.abs(at_centre - weights @ centre), least)[..., None], np.maximum(np.abs(weights), leasts)
        moved = np.abs(np.concatenate([(change - changes @ centre)[..., None], changes], axis=-1))
        return np.where(moved == 0, 0.0, moved / np.concatenate(sizes, axis=-1)).ravel()

    def curvature_holds(self, survey: Survey, step: Array) -> bool:
        cobasis, step = self._variables.frame.cobasis, step.reshape(self._variables.shape)
        lengths = np.linalg.norm(np.atleast_2d(step if cobasis is None else step @ cobasis.T), axis=1)
        return self._loss.quadratic or bool((lengths * Totals(*survey.totals).reach ** (1 / 8) <= 1).all())

    def may_pass(self, survey: Survey) -> bool:
        # Columns that share one huge value look collinear, though the other rows tell them apart.
        aliased = self._variables.frame.aliased()
        misread = len(aliased) and self._dwarfed(survey)[aliased].any()
        return not (misread or (survey.singular and self._may_lack_optimum))

    def hides_optimum(self, x: Array, flat: Array) -> Computation[bool]:
        if not self._may_lack_optimum:
            return False
        change = self._local.rows.forward(flat.reshape(self._variables.shape))
        own = np.array([np.square(change - (change.mean(axis=0) if change.ndim == 2 else 0.0)).sum(), 0.0])
        own[1] = float(self._norms.sum() * (flat @ flat))
        moved, most = yield from total_of(own)
        return bool(moved > 1e-14 * most)

    def rescaled(self, survey: Survey) -> tuple[Variables, Array]:
        better = self._rescaling.propose(survey.x, Totals(*survey.totals))
        assert better is not None
        return better, better.point(*self._variables.coefficients(survey.x, better.frame.centre), better.frame.centre)

    def prove_no_optimum(self, x: Array, earlier: Array) -> Computation[str | None]:
        if not self._may_lack_optimum:
            return None
        return (yield from self._separation.prove(*self._variables.coefficients(x, self._agreed.mean[:-1]), earlier))

    def conclude(self, survey: Survey, passed: bool, singular: bool) -> Conclusion:
        sums, penalty_rows = Totals(*survey.totals), len(self._local.penalty.factor()) if self.shares_matrix else 0
        factor = None if survey.factor is None else survey.factor[: len(survey.factor) - penalty_rows]
        curvature = RowCurvature(Pooled.of(sums, self._variables).diagonal, factor)
        conclusion = Conclusion(
            scores.from_terms(sums.score, self._agreed.mean[-1]),
            self._diagnosis.notices(survey, self._dwarfed(survey), curvature, passed, singular),
            {"theta": self._loss.theta} if len(sums.statistics) > len(Statistics._fields) else {},
        )
        return self._errors.conclude(sums, conclusion) if passed else conclusion

    def score(self, z: Array) -> scores.Score:
        """Totals over this agent's rows, from what `LocalObjective.z` gives."""
        own, agreed = self._observations, self._agreed
        z = z + self._variables.shift + own.offset if self._loss.translates else z
        relative = None if own.weights is None else own.weights * (agreed.rows / agreed.mass)
        return scores.totals(self._loss, z, own.target, relative, own.y)

    def explain(self, survey: Survey, worst: int) -> tuple[str, str]:
        return self._diagnosis.explain(survey, self._dwarfed(survey), worst)

    @cached_property
    def _norms(self) -> Array:
        return self._measured.norms()

    @cached_property
    def _fast_gradient(self) -> Callable[[Array], Array]:
        """Only a method that iterates on gradients pays for this."""
        if self.shares_matrix and self._variables.frame.axes is None:
            self._local.use_normal_equations()
        return self._local.gradient

    def _gradient(self, x: Array) -> Array:
        return self._fast_gradient(x)

    def _dwarfed(self, survey: Survey) -> NDArray[np.bool_]:
        return outliers.dwarfed(Totals(*survey.totals).outliers, centred_apart=self._observations.event is not None)

    def _outlier_terms(self, features: Any) -> Array:
        agreed, own = self._agreed, self._observations
        shares = np.full(len(own.target), 1.0) if own.weights is None else own.weights
        scale = Frame(agreed.mean, agreed.deviation).scale
        of_target = outliers.terms(own.target[:, None], shares / agreed.mass, agreed.mean[-1:], scale[-1:])
        if features.shape[1] > outliers.MOST_COLUMNS:
            return of_target
        of_columns = outliers.terms(features, shares / agreed.mass, agreed.mean[:-1], scale[:-1])
        return np.concatenate([of_columns, of_target], axis=-1)


def _by_row(values: Array) -> Array:
    return values if values.ndim == 1 else np.asarray(values.mean(axis=0))
