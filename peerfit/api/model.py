"""A fitted model, applied to new rows. Every row gets a prediction, in order; a missing value makes it empty."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerfit.api.labels import typed
from peerfit.api.model_file import read_model
from peerfit.comm.serialization import Array
from peerfit.data import new_rows
from peerfit.data.design import design
from peerfit.data.schema import schema as schemas
from peerfit.data.schema.schema import Schema
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.models import document as model
from peerfit.models.document import ModelDocument
from peerfit.models.glm import scores
from peerfit.models.glm.losses import Loss, make_loss


class Prediction(NamedTuple):
    expected: Array  # for each row a value, or each class's probability; NaN if the row has a missing value
    score: dict[str, float]  # over the rows that have a target; empty if none has
    notices: list[str]


@np.errstate(all="ignore")
def apply_model(document: ModelDocument, table: Table) -> Prediction:
    schema, loss = require_schema(document), _loss(document)
    made = design(table, schema, predicting=True)
    z = model.linear_predictor(made.features, *model.arrange_coefficients(schema, document["coef"]))
    z = z if made.offset is None else z + made.offset
    values = loss.expected(z).T
    if "trials" in schema:
        values = values[:, 1]  # the probability of success
    expected = np.full((table.rows, *values.shape[1:]), np.nan)
    expected[made.kept] = values

    score, notices = {}, made.notices
    # The trials and the events are not read when predicting, and without them the target cannot be scored.
    target = None if "trials" in schema or "event" in schema else made.target
    if target is not None and (known := ~np.isnan(target)).any():
        try:
            score = scores.pool([scores.totals(loss, z[..., known], target[known])])
        except InputError as error:
            notices = [*notices, f"There is no score: {error}"]
    return Prediction(expected, score, notices)


def require_schema(document: ModelDocument) -> Schema:
    if document["schema"] is None:
        raise InputError("This model was fitted with --objective, so it has nothing to predict; its answer is `coef`.")
    return document["schema"]


def _loss(document: ModelDocument) -> Loss:
    classes = schemas.classes(require_schema(document))
    theta = document.get("theta", 1.0)
    return make_loss(str(document["loss"]), delta=document["delta"], classes=len(classes), theta=theta)


class Model:
    """A fitted model, which `fit` and `load_model` return.

    Its methods take X as a data frame, a dict of columns, an array or a sparse matrix. Named columns are found by name,
    and others by position. The model's formula, offset and exposure are applied as they were in the fit. A level that
    the model never saw counts as its column's first, and a row with a missing value gets no prediction; each gives a
    warning.

    Example:
        >>> model = peerfit.fit({"x": [0, 1, 2, 3]}, [1, 3, 5, 7], loss="squared", agents=2)
        >>> {name: round(value, 3) for name, value in model.coef.items()}
        {'(intercept)': 1.0, 'x': 2.0}
    """

    def __init__(self, document: ModelDocument) -> None:
        self._document = document

    def __repr__(self) -> str:
        return f"<peerfit.{type(self).__name__}: {self.loss or 'objective'}>"

    @property
    def loss(self) -> str | None:
        """The name of the loss, or None if the model minimizes a user's own objective."""
        return self._document["loss"]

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
        """Predict each row of X.

        Args:
            X: The rows, with the columns that the model uses.

        Returns:
            Each row's expected value or likeliest class; with `trials`, the probability of success. A row with no
            prediction gets NaN, or None among classes.

        Raises:
            InputError: X lacks a column, or has text where the model needs a number.

        Example:
            >>> model = peerfit.fit({"x": [0, 1, 2, 3]}, [1, 3, 5, 7], loss="squared", agents=2)
            >>> model.predict({"x": [10, 20]}).round(3).tolist()
            [21.0, 41.0]
        """
        expected, classes = self._expected(X), self.classes
        if classes is None:
            return expected
        labels: NDArray[Any] = classes[expected.argmax(axis=1)]
        if (unknown := np.isnan(expected[:, 0])).any():
            labels = labels.astype(object)
            labels[unknown] = None
        return labels

    def predict_proba(self, X: Any) -> Array:
        """Give the probability of each class, for each row of X.

        Args:
            X: The rows, with the columns that the model uses.

        Returns:
            A matrix with a row for each row, and a column for each of `classes`.

        Raises:
            InputError: The model has no classes, or X does not fit it.

        Example:
            >>> model = peerfit.fit({"x": [-2, -1, 1, 2]}, ["no", "yes", "no", "yes"], loss="logistic", agents=2)
            >>> model.classes.tolist(), model.predict_proba({"x": [0]}).round(3).tolist()
            (['no', 'yes'], [[0.5, 0.5]])
        """
        if self.classes is None:
            raise InputError("This model has no classes to give probabilities for. Use predict.")
        return self._expected(X)

    def to_sklearn(self) -> Any:
        """Convert the model for scikit-learn.

        Returns:
            A fitted estimator with the same predictions. It is a pipeline if the model has levels, a formula or an
            offset. With `trials` it is a classifier, whose class 1 is success.

        Raises:
            ImportError: scikit-learn is not installed.
            InputError: The model minimizes a user's own objective.

        Example:
            >>> model = peerfit.fit([[0], [1], [2], [3]], [1, 3, 5, 7], loss="squared", agents=2)
            >>> model.to_sklearn().predict([[10]]).round(3).tolist()
            [21.0]
        """
        schema = require_schema(self._document)
        try:
            from peerfit.api.scikit import convert
        except ImportError as error:
            raise ImportError("to_sklearn needs scikit-learn. Run: pip install 'peerfit[sklearn]'") from error
        return convert(_loss(self._document), schema, self._document["coef"])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, for `load_model` and `peerfit predict`.

        Args:
            path: The file to write. One that exists is replaced, whole or not at all.

        Raises:
            OSError: The file cannot be written.

        Example:
            >>> peerfit.fit([[0], [1], [2], [3]], [1, 3, 5, 7], loss="squared", agents=2).save("line.json")
        """
        model.write_model(self._document, Path(path))

    def _expected(self, X: Any) -> Array:
        prediction = apply_model(self._document, new_rows.from_memory(X, require_schema(self._document)))
        for notice in prediction.notices:
            warnings.warn(notice, stacklevel=3)
        return prediction.expected


def load_model(path: str | PathLike[str]) -> Model:
    """Read a saved model.

    Args:
        path: A `model.json`, or the folder of the run that wrote it.

    Returns:
        The `Model`.

    Raises:
        InputError: The file is absent, damaged, not a model, or from a newer peerfit.

    Example:
        >>> peerfit.fit([[0], [1], [2], [3]], [1, 3, 5, 7], loss="squared", agents=2).save("model.json")
        >>> peerfit.load_model("model.json")
        <peerfit.Model: squared>
    """
    return Model(read_model(Path(path).expanduser()))
