"""Fitting a linear model to one agent's table, with the others.

Set-up is two tree passes: the first settles the columns and classes,
the second the variables and the starting point. A task keeps only its table; all else follows from what was agreed.
"""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from peerfit.comm.requests import AllReduce, Computation, Neighbourhood
from peerfit.comm.serialization import Array, Plain, is_finite
from peerfit.config.job import Job
from peerfit.data.design import design
from peerfit.data.names import quoted
from peerfit.data.schema import schema as schemas
from peerfit.data.schema.negotiation import agree_on_schema, local_counts, with_counts
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.models import document as model
from peerfit.models.glm import moments, scores
from peerfit.models.glm.local_objective import LocalObjective
from peerfit.models.glm.losses import Loss, Saturating, classifies, make_loss
from peerfit.models.glm.rows import transform
from peerfit.models.glm.separation import Separation
from peerfit.models.glm.variables import Variables, preconditioned, unchanged
from peerfit.optim.problem import Penalty, Problem

# The side of the largest matrix that each --precondition shares. Its cost grows with the square.
_MOST_WHITENED_COLUMNS = {"auto": 256, "full": 2000}
_MOST_HESSIAN_VARIABLES = {"auto": 1024, "full": 2001}


class RegressionTask:
    """A `peerfit.optim.problem.Task`."""

    def __init__(self, job: Job, table: Table) -> None:
        if job.loss is None:
            raise InputError("Name the model to fit with --loss.")
        self._job, self._table, self._loss_name = job, table, job.loss
        self._classify = classifies(job.loss)
        self._proximal = job.l1 > 0 or job.nonnegative

    def agree(self, neighbourhood: Neighbourhood, warm_start: Plain | None) -> Computation[Plain]:
        schema = yield from agree_on_schema(self._table, self._job, neighbourhood.name, self._classify)
        self._check_schema(schema)
        summary = self._summarize(schema, neighbourhood.name)
        summary["counts"] = local_counts(self._table, schema, self._job)
        if warm_start is not None and warm_start["loss"] == self._loss_name:
            summary["warm_start"] = model.coefficients(warm_start)
        settled = yield AllReduce(summary, _merge_summaries, lambda total: self._settle_variables(schema, total))
        return {"agents": neighbourhood.size, **settled}

    def problem(self, agreed: Plain) -> Problem:
        job, schema, variables = self._job, agreed["schema"], Variables(**agreed["variables"])
        loss, (features, target) = self._loss(schema), self._own_rows(schema)
        rows, y = transform(features, variables), loss.encode(target)
        share = LocalObjective(
            loss, rows, y, variables, agreed["agents"] / agreed["rows"], agreed["l2"], self._proximal
        )
        share_matrix = math.prod(variables.shape) <= _MOST_HESSIAN_VARIABLES.get(job.precondition, 0)

        penalty = recession = None
        if self._proximal:
            lengths = np.broadcast_to(variables.unit_lengths(), variables.shape).ravel()
            penalty = Penalty(job.l1 * lengths, (lengths > 0) & job.nonnegative)
        if isinstance(loss, Saturating) and agreed["l2"] == job.l1 == 0:
            recession = Separation(
                loss, rows, y, variables, lambda: self._own_rows(schema)[0], share_matrix, job.nonnegative
            )
        return Problem(
            x0=np.array(agreed["x0"]),
            gradient=share.gradient,
            penalty=penalty,
            value=share.value,
            hessian=share.hessian if share_matrix else None,
            recession=recession,
            magnification=variables.magnification,
        )

    def model(self, agreed: Plain, x: Array) -> Plain:
        intercept, weights = Variables(**agreed["variables"]).coefficients(x)
        if weights.ndim == 2:  # a shift of all classes alike changes no prediction
            intercept = intercept - sum(intercept) / len(intercept)
            weights = weights if self._proximal else weights - sum(weights) / len(weights)
        coef = model.name_coefficients(agreed["schema"], intercept, weights)
        return model.make_document(self._job, agreed["l2"], coef, rows=agreed["rows"], schema=agreed["schema"])

    def score(self, agreed: Plain, x: Array) -> dict[str, float]:
        features, target = self._own_rows(agreed["schema"])
        z = model.linear_predictor(features, *Variables(**agreed["variables"]).coefficients(x))
        return scores.totals(self._loss(agreed["schema"]), z, target)

    def notices(self, agreed: Plain) -> list[str]:
        notices = list(schemas.notices(agreed["schema"]))
        variables, names = Variables(**agreed["variables"]), schemas.feature_names(agreed["schema"])
        if constant := [names[column] for column in np.flatnonzero(variables.scale == 0)]:
            notices.append(f"A column that never varies gets the coefficient 0: {quoted(constant)}.")
        if variables.shape[-1] <= len(variables.columns):
            notices.append(
                "Some columns are combinations of others, so many models fit equally well and this is one of them; "
                "--l2 makes it unique."
            )
        return notices

    def _own_rows(self, schema: Plain) -> tuple[Any, Array]:
        own = design(self._table, schema)
        return own.features, np.asarray(own.target)

    def _loss(self, schema: Plain) -> Loss:
        return make_loss(self._loss_name, delta=self._job.delta, classes=len(schemas.classes(schema)))

    def _check_schema(self, schema: Plain) -> None:
        job = self._job
        names = schemas.feature_names(schema)
        if job.precondition == "full" and not self._proximal and len(names) > _MOST_WHITENED_COLUMNS["full"]:
            raise InputError(
                f"--precondition full takes at most {_MOST_WHITENED_COLUMNS['full']:,} columns, and this data has "
                f"{len(names):,}; use --precondition diagonal."
            )
        if self._classify:
            _check_classes(self._loss_name, schemas.classes(schema))

    @np.errstate(all="ignore")
    def _summarize(self, schema: Plain, agent: str) -> Plain:
        loss, (features, target) = self._loss(schema), self._own_rows(schema)
        summary = {"target": moments.measure(loss.statistics(loss.encode(target)))}
        if self._job.precondition != "none":
            few = features.shape[1] <= _MOST_WHITENED_COLUMNS.get(self._job.precondition, 0)
            summary["features"] = moments.measure(features, factor=few and not self._proximal)
        if not is_finite(summary):
            raise InputError(f"Agent {agent} holds numbers too large to square; rescale the column that has them.")
        return summary

    def _settle_variables(self, schema: Plain, total: Plain) -> Plain:
        schema = with_counts(schema, total["counts"], self._job)
        loss, target = self._loss(schema), total["target"]
        rows = target["rows"]
        null = loss.null_model(target["mean"], moments.variance(target))
        l2 = self._job.l2 if self._job.l2 is not None else self._classify / rows
        if "features" in total:
            variables = preconditioned(null, total["features"], l2)
        else:
            variables = unchanged(null, len(schemas.feature_names(schema)))
        x0 = variables.null_point
        if "warm_start" in total:
            x0 = variables.point(*model.arrange_coefficients(schema, total["warm_start"]))
        return {"schema": schema, "rows": rows, "l2": l2, "variables": asdict(variables), "x0": x0.ravel()}


def _merge_summaries(a: Plain, b: Plain) -> Plain:
    """Pool the moments, and keep the warm start that is nearest the root."""
    return (
        b
        | a
        | {"counts": a["counts"] + b["counts"]}
        | {part: moments.merge(a[part], b[part]) for part in ("target", "features") if part in a}
    )


def _check_classes(loss: str, classes: list[str]) -> None:
    if len(classes) < 2:
        raise InputError(
            f"--loss {loss} needs two classes, but the target holds only {quoted(classes, 4)}; check --target."
        )
    if loss == "logistic" and len(classes) > 2:
        raise InputError(
            f"--loss logistic needs two classes, but the target holds {len(classes)} ({quoted(classes, 4)}); "
            "use --loss softmax for more classes, or --loss squared for a quantity."
        )
