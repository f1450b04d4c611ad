"""A fitted model, applied to new rows. Every row gets a prediction, in order; a missing value makes it empty."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerfit.api.labels import typed
from peerfit.api.model_file import read_model
from peerfit.comm.serialization import Array, Plain
from peerfit.config.data_options import DataOptions
from peerfit.data.design import design
from peerfit.data.memory import as_table
from peerfit.data.schema import schema as schemas
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.models import document as model
from peerfit.models.glm import scores
from peerfit.models.glm.losses import make_loss


class Prediction(NamedTuple):
    expected: Array  # for each row a value, or each class's probability; NaN if the row has a missing value
    score: dict[str, float]  # over the rows that have a target; empty if none has
    notices: list[str]


@np.errstate(all="ignore")
def apply_model(document: Plain, table: Table) -> Prediction:
    schema = require_schema(document)
    loss = make_loss(document["loss"], delta=document["delta"], classes=len(schemas.classes(schema)))
    features, target, kept, notices, *_ = design(table, schema, predicting=True)
    z = model.linear_predictor(features, *model.arrange_coefficients(schema, document["coef"]))
    values = loss.expected(z).T
    expected = np.full((table.rows, *values.shape[1:]), np.nan)
    expected[kept] = values

    score = {}
    if target is not None and (known := ~np.isnan(target)).any():
        try:
            score = scores.pool([scores.totals(loss, z[..., known], target[known])])
        except InputError as error:
            notices = [*notices, f"There is no score: {error}"]
    return Prediction(expected, score, notices)


def require_schema(document: Plain) -> Plain:
    if document["schema"] is None:
        raise InputError("This model was fitted with --objective, so it has nothing to predict; its answer is `coef`.")
    return document["schema"]


class Model:
    """A fitted model. X is a data frame, an array or a sparse matrix, with the columns that were fitted.

    Named columns are found by name, and others by position. An unseen level counts as its column's first, and a row
    with a missing value gets no prediction; each gives a warning.
    """

    def __init__(self, document: Plain) -> None:
        self._document = document

    def __repr__(self) -> str:
        return f"<peerfit.{type(self).__name__}: {self.loss or 'objective'}>"

    @property
    def loss(self) -> str | None:
        """None for a user's own objective."""
        loss: str | None = self._document["loss"]
        return loss

    @property
    def coef(self) -> dict[str, Any]:
        """{"(intercept)": b, column: w, ...} in the data's own units; for softmax, one such map for each class."""
        return model.coefficients(self._document)

    @property
    def classes(self) -> NDArray[Any] | None:
        """The labels in the order of `predict_proba`'s columns, as numbers if they all are. None for a quantity."""
        schema = self._document["schema"]
        return typed(schema["classes"]) if schema and schema["classes"] else None

    def predict(self, X: Any) -> NDArray[Any]:
        """Each row's expected value or likeliest class. A row with no prediction gets NaN, or None among classes."""
        expected, classes = self._expected(X), self.classes
        if classes is None:
            return expected
        labels: NDArray[Any] = classes[expected.argmax(axis=1)]
        if (unknown := np.isnan(expected[:, 0])).any():
            labels = labels.astype(object)
            labels[unknown] = None
        return labels

    def predict_proba(self, X: Any) -> Array:
        """A row of probabilities for each row, with a column for each of `classes`."""
        if self.classes is None:
            raise InputError("Only logistic and softmax models have probabilities; use predict.")
        return self._expected(X)

    def to_sklearn(self) -> Any:
        """A fitted scikit-learn estimator with the same predictions; a pipeline, if there are text columns."""
        require_schema(self._document)
        try:
            from peerfit.api.scikit import convert
        except ImportError as error:
            raise ImportError("to_sklearn needs scikit-learn: install peerfit with its `sklearn` extra.") from error
        return convert(self._document)

    def save(self, path: str | PathLike[str]) -> None:
        """Write `model.json`, for `load_model` and `peerfit predict`."""
        model.write_model(self._document, Path(path))

    def _expected(self, X: Any) -> Array:
        prediction = apply_model(self._document, as_table(X, None, DataOptions()))
        for notice in prediction.notices:
            warnings.warn(notice, stacklevel=3)
        return prediction.expected


def load_model(path: str | PathLike[str]) -> Model:
    """Read a `model.json`, or the one in a run's folder."""
    return Model(read_model(Path(path).expanduser()))
