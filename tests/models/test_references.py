"""Every loss and penalty against scikit-learn, or against scipy where scikit-learn has no equal."""

import numpy as np
import pytest
from scipy import optimize, special
from sklearn import linear_model, metrics

from tests.models.samples import as_matrix, dealt, fit, sample

ROWS = 120
EXACT = {"tol": 1e-12, "max_iter": 100_000}


def logistic(l2, l1=0.0):
    mix = {"solver": "saga", "l1_ratio": l1 / (l1 + l2), "random_state": 0} if l1 else {"solver": "newton-cg"}
    if l1 and linear_model.LogisticRegression().get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        mix["penalty"] = "elasticnet"
    return linear_model.LogisticRegression(C=1 / (ROWS * (l1 + l2)) if l1 + l2 else 1e30, **mix, **EXACT)


def poisson(l2):
    return linear_model.PoissonRegressor(alpha=l2, solver="newton-cholesky", **EXACT)


def assert_same(result, expected):
    assert result.success
    found = as_matrix(result.coef)
    np.testing.assert_allclose(found, expected, atol=2e-5)
    np.testing.assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize(
    ("loss", "settings", "reference"),
    [
        ("squared", {}, linear_model.LinearRegression()),
        ("squared", {"l2": 0.5}, linear_model.Ridge(alpha=0.5 * ROWS)),
        ("squared", {"l2": 0.5, "precondition": "diagonal"}, linear_model.Ridge(alpha=0.5 * ROWS)),
        ("squared", {"l2": 0.5, "precondition": "none"}, linear_model.Ridge(alpha=0.5 * ROWS)),
        ("squared", {"l1": 0.2}, linear_model.Lasso(alpha=0.2, **EXACT)),
        ("squared", {"l1": 100.0}, linear_model.Lasso(alpha=100, **EXACT)),
        ("squared", {"l1": 0.2, "l2": 0.6}, linear_model.ElasticNet(alpha=0.8, l1_ratio=0.25, **EXACT)),
        ("squared", {"nonnegative": True}, linear_model.LinearRegression(positive=True)),
        ("squared", {"nonnegative": True, "l1": 0.05}, linear_model.Lasso(alpha=0.05, positive=True, **EXACT)),
        ("huber", {"delta": 1e6}, linear_model.LinearRegression()),
        ("poisson", {}, poisson(0)),
        ("poisson", {"l2": 0.5}, poisson(0.5)),
        ("logistic", {}, logistic(1 / ROWS)),
        ("logistic", {"l2": 0}, logistic(0)),
        ("logistic", {"l1": 0.05, "l2": 0}, logistic(0, 0.05)),
        ("logistic", {"l1": 0.05, "l2": 0.1}, logistic(0.1, 0.05)),
        ("softmax", {}, logistic(1 / ROWS)),
        ("softmax", {"l2": 0}, logistic(0)),
        ("softmax", {"l1": 0.03, "l2": 0.1}, logistic(0.1, 0.03)),
    ],
)
def test_the_model_is_scikit_learns(loss, settings, reference):
    X, y = sample(loss)
    result = fit(*map(list, zip(*dealt(X, y), strict=True)), loss=loss, **settings)
    reference.fit(X, y)
    expected = np.column_stack([np.atleast_1d(reference.intercept_), np.atleast_2d(reference.coef_)])
    if loss == "softmax":
        expected[:, 0] -= expected[:, 0].mean()
    assert_same(result, expected)


def test_huber_is_scikit_learns_at_the_scale_that_it_estimates():
    X, y = sample("huber")
    reference = linear_model.HuberRegressor(alpha=0, **EXACT).fit(X, y)
    result = fit(X, y, loss="huber", delta=reference.epsilon * reference.scale_)
    np.testing.assert_allclose(as_matrix(result.coef)[0], [reference.intercept_, *reference.coef_], atol=1e-4)


def bounded_reference(loss, X, y, l1, l2, nonnegative):
    """L-BFGS-B on w = w⁺ − w⁻, with the losses written afresh."""
    outputs, columns = 3 if loss == "softmax" else 1, X.shape[1]

    def unpack(v):
        v = v.reshape(outputs, -1)
        return v[:, 0], v[:, 1 : 1 + columns] - v[:, 1 + columns :], v[:, 1:].sum()

    def objective(v):
        b, w, norm = unpack(v)
        z = (X - X.mean(axis=0)) @ w.T + b
        rows = {
            "huber": lambda: special.huber(0.7, z[:, 0] - y),
            "poisson": lambda: np.exp(z[:, 0]) - y * z[:, 0],
            "logistic": lambda: np.log1p(np.exp(z[:, 0])) - y * z[:, 0],
            "softmax": lambda: special.logsumexp(z, axis=1) - z[np.arange(len(y)), y],
        }[loss]()
        return rows.mean() + l2 / 2 * np.sum(w**2) + l1 * norm

    bounds = ([(None, None)] + [(0, None)] * columns + [(0, 0 if nonnegative else None)] * columns) * outputs
    options = {"ftol": 0, "gtol": 1e-9}
    b, w, _ = unpack(
        optimize.minimize(objective, np.zeros(len(bounds)), jac="3-point", bounds=bounds, options=options).x
    )
    b = b - w @ X.mean(axis=0)
    return np.column_stack([b - b.mean() * (outputs > 1), w])


@pytest.mark.parametrize(
    ("loss", "l1", "l2", "nonnegative"),
    [
        ("huber", 0, 0, False),
        ("huber", 0.08, 0.1, False),
        ("huber", 0, 0, True),
        ("poisson", 0.3, 0.1, False),
        ("poisson", 0, 0, True),
        ("logistic", 0, 0.01, True),
        ("softmax", 0.01, 0.1, True),
    ],
)
def test_the_model_is_scipys(loss, l1, l2, nonnegative):
    X, y = sample(loss)
    result = fit(X, y, loss=loss, l1=l1, l2=l2, nonnegative=nonnegative, delta=0.7)
    assert_same(result, bounded_reference(loss, X, y, l1, l2, nonnegative))


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "softmax", "huber"])
def test_the_scores_are_scikit_learns(loss):
    X, y = sample(loss)
    y = y + 1e9 * (loss == "squared")
    parts = dealt(X, y)
    result = fit(*map(list, zip(*parts, strict=True)), loss=loss, max_iterations=20)
    for score, (X_part, y_part) in zip([result.score, *result.agent_scores], [(X, y), *parts], strict=True):
        assert score["rows"] == len(y_part)
        if result.classes is None:
            assert score["r2"] == pytest.approx(metrics.r2_score(y_part, result.predict(X_part)), abs=1e-5)
        else:
            assert score["accuracy"] == metrics.accuracy_score(y_part, result.predict(X_part))
            probabilities = result.predict_proba(X_part)
            assert score["loss"] == pytest.approx(metrics.log_loss(y_part, probabilities, labels=result.classes))
