"""The document that `model.json` holds. It carries all that prediction needs. Agents import this, so it stays light."""

import json
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, cast

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.config.job import Job
from peerfit.data.schema.schema import Schema, classes, feature_names, has_intercept
from peerfit.storage import write_atomically

FORMAT = "peerfit-model"
VERSION = 2  # a model that a reader of version 1 would apply correctly is still written as version 1
INTERCEPT = "(intercept)"
_LOSSES_OF_VERSION_1 = (None, "squared", "logistic", "poisson", "softmax", "huber")

# By name, in the data's own units. Softmax has one such map for each class.
Coefficients: TypeAlias = dict[str, float] | dict[str, dict[str, float]]


class ModelDocument(TypedDict):
    """A model of the user's own objective has no loss, rows or schema."""

    format: str
    version: int
    loss: str | None
    l1: float
    l2: float
    nonnegative: bool
    delta: float
    rows: int | None
    coef: Coefficients
    schema: Schema | None


def make_document(
    job: Job, l2: float, coef: Coefficients, *, rows: int | None = None, schema: Schema | None = None
) -> ModelDocument:
    plain = job.loss in _LOSSES_OF_VERSION_1 and (schema is None or schema["version"] == 1)
    return ModelDocument(
        format=FORMAT,
        version=1 if plain else VERSION,
        loss=job.loss,
        l1=job.l1,
        l2=l2,
        nonnegative=job.nonnegative,
        delta=job.delta,
        rows=rows,
        coef=coef,
        schema=schema,
    )


def write_model(document: ModelDocument, path: Path) -> None:
    write_atomically(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def coefficients(document: ModelDocument) -> dict[str, Any]:
    """A copy of `coef`, for callers that know whether the model has a map for each class."""
    return dict(document["coef"])


def coefficient_names(schema: Schema) -> list[str]:
    return [INTERCEPT] * has_intercept(schema) + feature_names(schema)


def name_coefficients(schema: Schema, intercept: Array, weights: Array) -> Coefficients:
    """A model without an intercept leaves `intercept` out."""
    names = coefficient_names(schema)

    def named(b: Array, w: Array) -> dict[str, float]:
        values = np.append(b, w) if has_intercept(schema) else w
        return dict(zip(names, (values + 0.0).tolist(), strict=True))  # −0.0 + 0.0 is 0.0

    if weights.ndim == 1:
        return named(intercept, weights)
    outputs = zip(classes(schema), np.broadcast_to(intercept, len(weights)), weights, strict=True)
    return {name: named(b, w) for name, b, w in outputs}


def arrange_coefficients(schema: Schema, coef: Coefficients) -> tuple[Array, Array]:
    """Undo `name_coefficients`. The schema may be another's: a class or a column that `coef` lacks gets 0."""
    names = [INTERCEPT, *feature_names(schema)]

    def row(named: object) -> list[float]:
        return [cast(dict[str, float], named).get(name, 0.0) for name in names]

    by_class = isinstance(next(iter(coef.values())), dict)
    table = np.array([row(coef.get(name, {})) for name in classes(schema)] if by_class else row(coef), dtype=float)
    return table[..., 0], table[..., 1:]


@np.errstate(all="ignore")
def linear_predictor(features: Any, intercept: Array, weights: Array) -> Array:
    """z = b + w·x for dense or sparse features, with the rows along the last axis."""
    return np.asarray(features @ weights.T + intercept).T
