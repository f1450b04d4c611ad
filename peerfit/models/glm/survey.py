"""What the final check measures of a regression: an `optim.task.Objective`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from peerfit.comm.fixed_point import Part, UnitScale
from peerfit.comm.requests import Computation, summed, total_of
from peerfit.comm.serialization import Array, is_finite
from peerfit.config.job import Job
from peerfit.models.glm import outliers, scores
from peerfit.models.glm.agreement import Agreement
from peerfit.models.glm.covariance import Covariance, Statistics
from peerfit.models.glm.diagnosis import Diagnosis, RowCurvature
from peerfit.models.glm.local_objective import LocalObjective, QuadraticPenalty
from peerfit.models.glm.losses import Loss, Observations
from peerfit.models.glm.moments import COLLINEAR, Frame, Moments, is_definite, pack, unpack
from peerfit.models.glm.rows import transform
from peerfit.models.glm.separation import Separation
from peerfit.models.glm.variables import Variables
from peerfit.models.inference import Errors
from peerfit.optim.oracle import EPSILON, norm
from peerfit.optim.problem import Penalty, Problem
from peerfit.optim.proposal import residual
from peerfit.optim.task import Conclusion, Survey

_STALE = 1e7  # how far a curvature may move from 1 before rounding threatens the others
_LEAST_EIGENVALUE = 1e-13  # of a Hessian with a unit diagonal; less than this is rounding
_NEGLIGIBLE = 0.03  # of a coefficient's standard error
_SUSPECT_MARGIN = 8.0


class Scalars(NamedTuple):
    """Weighted means over the rows, but for the last."""

    value: float
    magnitude: float  # of the values
    mass: float  # the curvature
    slopes: float  # squared
    scores: float  # z², weighted by the curvature
    suspects: float  # the rows that the model predicts almost surely


class Totals(NamedTuple):
    """The parts of a survey's sum."""

    vectors: Array  # the scalars, the columns' first and second moments weighted by the curvature, and the gradient
    reach: Array  # for each output, Σ (length/trust)⁸ over the rows that have any curvature: a smooth maximum
    score: Array
    statistics: Array  # those of `covariance`, and then the loss's terms for its shape parameter
    outliers: Array
    hessian: Array  # this and the next are triangles, and may be empty
    majorant: Array


class RegressionObjective:
    can_prove = True

    def __init__(
        self,
        job: Job,
        loss: Loss,
        agreed: Agreement,
        variables: Variables,
        read: Callable[[], tuple[Any, Observations]],
    ) -> None:
        self._job, self._loss, self._agreed, self._variables = job, loss, agreed, variables
        self.shares_matrix, proximal = agreed.shares_matrix, job.l1 > 0 or job.nonnegative
        features, self._observations = read()
        self._outliers = self._outlier_terms(features)
        rows = transform(features, variables.frame.centre, variables.scale, variables.intercept_scale)
        self._measured = variables.frame.rotated(rows)
        quadratic = QuadraticPenalty(variables, agreed.l2, proximal)
        self._local = LocalObjective(loss, rows, self._observations, variables, agreed.agents / agreed.mass, quadratic)
        self._may_lack_optimum = loss.no_optimum is not None and agreed.l2 == job.l1 == 0
        self._separation = Separation(loss, agreed, job.nonnegative, read)
        self._covariance = Covariance(loss, agreed, variables)
        self._has_errors = (
            self.shares_matrix and not proximal and not agreed.l2 and bool(job.errors or loss.is_likelihood)
        )
        self._diagnosis = Diagnosis(job, loss, agreed, variables)
        lengths = np.broadcast_to(variables.unit_lengths, variables.shape).ravel()
        self.problem = Problem(
            x0=variables.point(agreed.intercept, np.zeros((*variables.shape[:-1], len(variables.scale)))),
            gradient=self._gradient,
            penalty=Penalty(job.l1 * lengths, (lengths > 0) & job.nonnegative) if proximal else None,
            value=self._local.value,
            hessian=self._local.hessian if self.shares_matrix else None,
        )
        self.product = self._local.product

    @np.errstate(all="ignore")
    def terms(self, x: Array) -> list[Part]:
        loss, local, own = self._loss, self._local, self._observations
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
        whole_z = z + self._variables.shift + own.offset if loss.translates else z
        relative = None if own.weights is None else own.weights * (self._agreed.rows / self._agreed.mass)
        parts = Totals(
            np.concatenate([scalars, *moments, self._measured.backward(weights * slopes).ravel()]),
            np.atleast_2d(np.where(curvatures > 0, self._norms / np.square(loss.trust(z, y)), 0.0) ** 4).sum(axis=1),
            scores.terms(scores.totals(loss, whole_z, own.target, relative, own.y), self._agreed.mean[-1]),
            np.concatenate([self._statistics(z, self._saturated), (weights * loss.theta_terms(z, y)).sum(axis=1)]),
            self._outliers,
            pack(loss.hessian(self._measured, z, y, weights)) if self.shares_matrix else np.zeros(0),
            pack(self._measured.gram(masses)) if self.shares_matrix and majorant is not None else np.zeros(0),
        )
        return [*parts[:4], *map(UnitScale, parts[4:])]

    def survey(self, x: Array, totals: list[Array]) -> Survey | None:
        sums, variables, quadratic = Totals(*totals), self._variables, self._local.penalty
        if not np.isfinite(sums.vectors).all():
            return None
        scalars, moments, gradient = self._unpacked(sums)
        point, cobasis = x.reshape(variables.shape), variables.frame.cobasis
        pull = quadratic.gradient(point)
        mass = max(scalars.mass, 1e-300)
        own = self._own_diagonal(moments)
        diagonal = np.maximum(own + quadratic.ridge, 1e-100)

        # Rounding and sampling error are both a noise in z, which reaches each variable through its column.
        misfit, size = (scalars.slopes / mass) ** 0.5, float(np.sqrt((own * point**2).sum() + scalars.scores))
        sampling = (misfit if self._loss.translates else min(misfit, 1.0)) / self._agreed.rows**0.5
        through = np.sqrt(own) / diagonal

        def each(values: Array) -> Array:
            return np.broadcast_to(values, variables.shape).ravel()

        factor = damper = None
        singular, stale = False, self._changed(x, sums) is not None
        if self.shares_matrix and not stale:
            if not np.isfinite(sums.hessian).all():
                return None
            factor, singular = self.factor(unpack(sums.hessian))
            damper = self.factor(unpack(sums.majorant))[0] if sums.majorant.size else None
        return Survey(
            x=x,
            totals=totals,
            gradient=((gradient if cobasis is None else gradient @ cobasis) + pull).ravel(),
            diagonal=each(diagonal),
            noise=each(4 * EPSILON * (misfit * np.sqrt(own) + np.abs(pull))),
            rounding=each(32 * EPSILON * (size + misfit) * through),
            negligible=each(_NEGLIGIBLE * sampling * through),
            value=scalars.value + 0.5 * float(np.vdot(point, pull)),
            value_noise=64 * EPSILON * (scalars.magnitude + float(np.vdot(point, pull)) + misfit * size),
            factor=factor,
            damper=damper,
            singular=singular,
            stale=stale,
            suspect=scalars.suspects > 0,
        )

    def factor(self, hessian: Array) -> tuple[Array, bool]:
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
        misread = len(aliased) and outliers.dwarfed(Totals(*survey.totals).outliers)[aliased].any()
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
        better = self._changed(survey.x, Totals(*survey.totals))
        assert better is not None
        return better, better.point(*self._variables.coefficients(survey.x, better.frame.centre), better.frame.centre)

    def prove_no_optimum(self, x: Array, earlier: Array) -> Computation[str | None]:
        if not self._may_lack_optimum:
            return None
        return (yield from self._separation.prove(*self._variables.coefficients(x, self._agreed.mean[:-1]), earlier))

    def conclude(self, survey: Survey, passed: bool, singular: bool) -> Conclusion:
        sums = Totals(*survey.totals)
        factor = (
            None if survey.factor is None else survey.factor[: len(survey.factor) - len(self._local.penalty.factor())]
        )
        curvature = RowCurvature(self._own_diagonal(self._unpacked(sums)[1]), factor)
        notices = self._diagnosis.notices(survey, outliers.dwarfed(sums.outliers), curvature, passed, singular)
        statistics, covariance = Statistics(*sums.statistics[: len(Statistics._fields)].tolist()), self._covariance
        extras: dict[str, object] = {"theta": self._loss.theta} if len(sums.statistics) > len(statistics) else {}
        if passed and is_finite(statistics):
            notices += (
                self._loss.notices(statistics.pearson, self._agreed.rows - covariance.rank)
                if self._job.errors in (None, "model") or extras
                else []
            )
            if self._has_errors and self._loss.is_canonical and self._job.errors is None:
                extras["inference"] = covariance.inference("model", False, statistics, unpack(sums.hessian), None)
            elif self._has_errors:
                extras["dispersion"] = covariance.dispersion(statistics)  # for `complete`
        return Conclusion(scores.from_terms(sums.score, self._agreed.mean[-1]), notices, extras)

    def complete(self, x: Array, conclusion: Conclusion) -> Computation[Conclusion]:
        extras = dict(conclusion.extras)
        if not isinstance(dispersion := extras.pop("dispersion", None), float):
            return conclusion
        loss, local, rows, asked = self._loss, self._local, self._measured, self._job.errors
        errors = cast(Errors, "robust" if not loss.is_likelihood and asked == "model" else asked or "model")
        with np.errstate(all="ignore"):
            z, y, weights = local.z(x), local.y, local.weights / self._agreed.agents
            expected = errors == "model" and not loss.is_canonical
            parts = [
                self._statistics(z, loss.saturated(self._observations, self._weights, dispersion or 1.0)),
                pack(rows.gram(weights * loss.information(z, y)) if expected else loss.hessian(rows, z, y, weights)),
            ]
            if errors == "robust":
                parts.append(pack(loss.score_products(rows, z, y, weights)))
            if errors == "site":
                gradient = rows.backward(weights * loss.slopes(z, y)).ravel()
                parts.append(pack(np.outer(gradient, gradient)))

        def decide(totals: list[Array]) -> Conclusion:
            statistics, hessian, *meat = Statistics(*totals[0].tolist()), *map(unpack, totals[1:])
            sites, inference = round(statistics.sites), None
            if is_finite(totals) and (errors != "site" or sites > 1):
                inference = self._covariance.inference(errors, bool(asked), statistics, hessian, next(iter(meat), None))
            notices = self._diagnosis.on_errors(errors, sites, inference is not None) if asked else []
            return Conclusion(conclusion.score, [*conclusion.notices, *notices], extras | {"inference": inference})

        return (yield from summed(Conclusion, parts, decide))

    def explain(self, survey: Survey, worst: int) -> tuple[str, str]:
        return self._diagnosis.explain(survey, outliers.dwarfed(Totals(*survey.totals).outliers), worst)

    @cached_property
    def _weights(self) -> Array:
        own = self._observations
        return np.ones(len(own.target)) if own.weights is None else own.weights

    @cached_property
    def _saturated(self) -> float:
        return self._loss.saturated(self._observations, self._weights, 1.0) if self._has_errors else 0.0

    def _statistics(self, z: Array, saturated: float) -> Array:
        loss, y, weights = self._loss, self._local.y, self._weights
        pearson = loss.pearson(z, y)
        deviance = weights @ loss.deviances(z, y) if self._has_errors else 0.0
        return np.array(Statistics(float(deviance), float(weights @ pearson), saturated, len(weights) > 0), dtype=float)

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

    def _outlier_terms(self, features: Any) -> Array:
        agreed, own = self._agreed, self._observations
        shares = np.full(len(own.target), 1.0) if own.weights is None else own.weights
        scale = Frame(agreed.mean, agreed.deviation).scale
        of_target = outliers.terms(own.target[:, None], shares / agreed.mass, agreed.mean[-1:], scale[-1:])
        if features.shape[1] > outliers.MOST_COLUMNS:
            return of_target
        of_columns = outliers.terms(features, shares / agreed.mass, agreed.mean[:-1], scale[:-1])
        return np.concatenate([of_columns, of_target], axis=-1)

    def _own_diagonal(self, moments: Moments) -> Array:
        return np.concatenate([[moments.mass * self._variables.intercept_scale**2], moments.second])

    def _unpacked(self, sums: Totals) -> tuple[Scalars, Moments, Array]:
        variables, count = self._variables, len(Scalars._fields)
        scalars, width = Scalars(*sums.vectors[:count].tolist()), variables.shape[-1] - 1
        first, second, gradient = np.split(sums.vectors[count:], [width, 2 * width])
        first = first * bool(variables.intercept_scale)
        moments = Moments(variables.frame.centre, variables.scale, max(scalars.mass, 1e-300), first, second)
        return scalars, moments, gradient.reshape(*variables.shape[:-1], -1)

    def _changed(self, x: Array, sums: Totals) -> Variables | None:
        """Other variables, if the scaling is stale at x or the loss's shape parameter is off by more than x is."""
        old, terms = self._variables, sums.statistics[len(Statistics._fields) :]
        better = self._better(x, sums)
        if better is None and len(terms) and np.isfinite(terms).all():
            theta, gradient = self._loss.next_theta(terms), self._unpacked(sums)[2]
            gradient = gradient if old.frame.cobasis is None else gradient @ old.frame.cobasis
            slope = norm(residual(x, gradient + self._local.penalty.gradient(x), self.problem.penalty))
            if abs(theta / old.theta - 1) > max(
                min(0.1 * slope, 0.5), 0.01 * min(self._job.tol, 1e-6), 1e-11 * (1 + theta)
            ):
                return replace(old, theta=theta)
        return better and replace(better, theta=old.theta)

    def _better(self, x: Array, sums: Totals) -> Variables | None:
        """Variables that suit the curvature at x, if the present ones are stale there."""
        old, (scalars, moments, _) = self._variables, self._unpacked(sums)
        gram = self._gram(sums, moments) if self.shares_matrix else None
        # A shift that an outlier has dragged far from the other rows would cost their residuals digits.
        is_shifted = self._loss.translates and x[0] ** 2 > _STALE * (x[1:] @ x[1:] + scalars.slopes / moments.mass)
        is_shifted = is_shifted and abs(x[0]) * old.intercept_scale > 1e-12 * abs(float(old.shift))
        if scalars.mass < 1e-200 or not (is_shifted or self._is_stale(moments, gram)):
            return None

        found, columns = moments.frame(), old.frame.columns
        # A column that no row with any curvature uses keeps its scale.
        least = np.maximum(1e-8 * old.frame.deviation, 32 * EPSILON * np.abs(found.centre) * (old.frame.deviation > 0))
        deviation = np.maximum(found.deviation, least)
        deviation[columns] = np.where(moments.second > 1e-60, deviation[columns], old.frame.deviation[columns])
        frame = Frame(found.centre, deviation)
        if gram is not None and len(columns):
            factor = (
                moments.factor(gram, old.frame.cobasis)[0] * (found.deviation / np.maximum(deviation, 1e-300))[columns]
            )
            _, lengths, axes = np.linalg.svd(factor, full_matrices=False)
            frame = Frame(found.centre, deviation, np.ascontiguousarray(axes.T), np.maximum(lengths, COLLINEAR))
        shift = old.coefficients(x, frame.centre)[0] if self._loss.translates else old.shift
        ridge = 0.0 if self.shares_matrix else self._agreed.l2
        new = Variables.suiting(frame, shift, scalars.mass, ridge, bool(old.intercept_scale))
        return new if is_shifted or _differ(old, new) else None

    def _gram(self, sums: Totals, moments: Moments) -> Array:
        """The columns' products, weighted as `moments` are."""
        matrix, outputs = unpack(sums.majorant if sums.majorant.size else sums.hessian), self._variables.shift.size
        width = len(matrix) // outputs
        gram = np.einsum("aiaj->ij", matrix.reshape(outputs, width, outputs, width)) / outputs
        if np.isfinite(gram).all():
            return np.asarray(gram)
        # It overflowed its lanes, so the columns' own moments must do.
        spread = moments.variance if self._variables.frame.axes is None else np.full(width - 1, moments.variance.mean())
        return np.diag(np.concatenate([[np.inf], moments.mass * spread]))

    def _is_stale(self, moments: Moments, gram: Array | None) -> bool:
        ridge, basis = self._local.penalty.ridge, self._variables.frame.basis
        if gram is not None:
            pull = np.diag(np.minimum(ridge, 1.0)) if basis is None else basis.T * np.minimum(ridge, 1.0) @ basis
            return bool(
                gram.diagonal().max() > _STALE or not is_definite(gram + pull, (1 + 1e-7 * pull.max()) / _STALE)
            )
        diagonal = self._own_diagonal(moments) + ridge
        off_centre = moments.first * moments.mean > 0.9 * diagonal[1:]
        return bool(off_centre.any() or diagonal.max() > _STALE or diagonal.min() < 1 / _STALE)


def _by_row(values: Array) -> Array:
    return values if values.ndim == 1 else np.asarray(values.mean(axis=0))


def _differ(old: Variables, new: Variables) -> bool:
    """Whether a change of variables is worth a restart."""
    columns = old.frame.columns
    ratio = np.concatenate(
        [
            [new.intercept_scale / old.intercept_scale if old.intercept_scale else 1.0],
            new.scale[columns] / old.scale[columns],
        ]
    )
    if (np.abs(new.frame.centre - old.frame.centre)[columns] > new.frame.deviation[columns]).any():
        return True
    if new.frame.basis is not None:
        change = ratio[:, None] * new.frame.basis
        ratio = np.linalg.svd(change if old.frame.cobasis is None else old.frame.cobasis @ change, compute_uv=False)
    return bool(ratio.max() > 10 or ratio.min() < 0.1)
