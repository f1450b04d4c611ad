"""The document that `model.json` holds. It carries all that prediction needs.

`format` and `version` say what it is; `loss`, `l1`, `l2`, `nonnegative`, `delta` and `rows`, how it was fitted;
`schema`, how a table becomes features; and `coef`, the coefficients by name, in the data's own units. A model of the
user's own objective has no loss, rows or schema. Agents import this module, so it stays light.
"""

import json
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from peerfit.comm.serialization import Array, Plain
from peerfit.config.job import Job
from peerfit.data.schema.schema import classes, feature_names
from peerfit.storage import write_atomically

ModelDocument: TypeAlias = Plain

FORMAT = "peerfit-model"
VERSION = 1
INTERCEPT = "(intercept)"


def make_document(job: Job, l2: float, coef: Plain, *, rows: int | None = None, schema: Plain | None = None) -> Plain:
    fitted = {
        "loss": job.loss,
        "l1": job.l1,
        "l2": l2,
        "nonnegative": job.nonnegative,
        "delta": job.delta,
        "rows": rows,
    }
    return {"format": FORMAT, "version": VERSION, **fitted, "coef": coef, "schema": schema}


def write_model(document: Plain, path: Path) -> None:
    write_atomically(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def coefficients(document: Plain) -> dict[str, Any]:
    """A map from names to coefficients; for softmax, one such map for each class."""
    return dict(document["coef"])


def name_coefficients(schema: Plain, intercept: Array, weights: Array) -> Plain:
    if weights.ndim == 2:
        outputs = zip(classes(schema), intercept, weights, strict=True)
        return {name: name_coefficients(schema, b, w) for name, b, w in outputs}
    values = (np.append(intercept, weights) + 0.0).tolist()  # −0.0 + 0.0 is 0.0
    return dict(zip([INTERCEPT, *feature_names(schema)], values, strict=True))


def arrange_coefficients(schema: Plain, coef: Plain) -> tuple[Array, Array]:
    """Undo `name_coefficients`. The schema may be another's: a class or a column that `coef` lacks gets 0."""
    names = [INTERCEPT, *feature_names(schema)]

    def row(named: dict[str, float]) -> list[float]:
        return [named.get(name, 0.0) for name in names]

    by_class = isinstance(next(iter(coef.values())), dict)
    table = np.array([row(coef.get(name, {})) for name in classes(schema)] if by_class else row(coef), dtype=float)
    return table[..., 0], table[..., 1:]


@np.errstate(all="ignore")
def linear_predictor(features: Any, intercept: Array, weights: Array) -> Array:
    """z = b + w·x for dense or sparse features, with the rows along the last axis."""
    return np.asarray(features @ weights.T + intercept).T
