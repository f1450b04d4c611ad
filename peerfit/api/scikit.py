"""A model as a scikit-learn estimator.

Each estimator is fitted to a token row or two, which sets whatever private state its version needs, and is then given
the model's coefficients through its public attributes.
"""

from typing import Any

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from peerfit.api.labels import typed
from peerfit.comm.serialization import Array, Plain
from peerfit.models.document import arrange_coefficients


def convert(document: Plain) -> Any:
    schema = document["schema"]
    intercept, weights = arrange_coefficients(schema, document["coef"])
    if numbered := schema["numbered"]:  # the estimator takes the whole matrix, so what was dropped weighs 0
        dropped = np.array(numbered["without"], dtype=int) - numbered["first"]
        weights = np.insert(weights, dropped - np.arange(len(dropped)), 0.0, axis=-1)

    if schema["classes"]:
        estimator = _classifier(schema["classes"], intercept, weights)
    else:
        kind = PoissonRegressor if document["loss"] == "poisson" else LinearRegression
        estimator = kind().fit([[0.0], [0.0]], [1.0, 1.0])
        estimator.intercept_, estimator.coef_ = float(intercept), weights
    estimator.n_features_in_ = weights.shape[-1]

    if any(column["levels"] for column in schema["columns"]):
        return make_pipeline(_encoder(schema), estimator)
    if schema["named"] and not numbered:
        estimator.feature_names_in_ = np.array([column["name"] for column in schema["columns"]], dtype=object)
    return estimator


def _classifier(classes: list[str], intercept: Array, weights: Array) -> Any:
    if weights.ndim == 2 and len(classes) == 2:  # scikit-learn keeps only the difference of two classes
        intercept, weights = intercept[1] - intercept[0], weights[1] - weights[0]
    estimator = LogisticRegression().fit(np.zeros((2 * len(classes), 1)), [*range(len(classes))] * 2)
    estimator.classes_ = typed(classes)
    estimator.intercept_, estimator.coef_ = np.atleast_1d(intercept), np.atleast_2d(weights)
    return estimator


def _encoder(schema: Plain) -> Any:
    """From a table's columns to the features. A baseline level and an unseen one both set no indicator."""
    steps: list[Any] = []
    token: dict[Any, Any] = {}
    for position, column in enumerate(schema["columns"]):
        key = column["name"] if schema["named"] else position
        if column["levels"] is None:
            steps.append(("passthrough", [key]))
            token[key] = [0.0]
        else:
            levels = typed(column["levels"])
            token[key] = levels[-1:]
            if len(levels) > 1:
                steps.append((OneHotEncoder(categories=[levels[1:]], handle_unknown="ignore"), [key]))
    encoder = make_column_transformer(*steps)
    if not schema["named"]:
        return encoder.fit(np.array(list(token.values()), dtype=object).T)
    import pandas

    return encoder.fit(pandas.DataFrame(token))
