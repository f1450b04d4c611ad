"""Every gradient, Hessian and prox against a mathematical identity."""

import numpy as np
import pytest
from scipy import sparse

from peerfit.models.glm.losses import LOSSES, make_loss
from peerfit.models.glm.rows import DenseRows, SparseRows
from peerfit.optim.problem import Penalty
from tests.models.samples import Agents, as_matrix, dealt, sample


def central_differences(function, x, h=1e-6):
    return np.array([(function(x + h * unit) - function(x - h * unit)) / (2 * h) for unit in np.eye(len(x))])


def near(x0):
    return x0 + 0.3 * np.random.default_rng(1).normal(size=len(x0))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("precondition", ["none", "diagonal", "full"])
def test_the_gradient_is_the_derivative_of_the_value(loss, precondition):
    for problem in Agents(dealt(*sample(loss)), loss=loss, l2=0.1, precondition=precondition).problems:
        x = near(problem.x0)
        np.testing.assert_allclose(problem.gradient(x), central_differences(problem.value, x), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_the_hessian_is_the_derivative_of_the_gradient(loss, l1):
    for problem in Agents(dealt(*sample(loss)), loss=loss, l2=0.1, l1=l1).problems:
        x = near(problem.x0)
        np.testing.assert_allclose(problem.hessian(x), central_differences(problem.gradient, x), atol=1e-6)


@pytest.mark.parametrize("precondition", ["none", "diagonal", "full"])
@pytest.mark.parametrize("l1", [0.0, 0.2])
def test_the_shares_average_to_the_stated_objective(precondition, l1):
    X, y = sample("poisson")
    agents = Agents(dealt(X, y), loss="poisson", l2=0.3, l1=l1, precondition=precondition)
    x = near(agents.x0)
    b, *w = as_matrix(agents.model(x)["coef"])[0]
    stated = np.mean(np.exp(b + X @ w) - y * (b + X @ w)) + 0.15 * np.dot(w, w) + l1 * np.abs(w).sum()
    proximal = agents.problems[0].penalty.l1 @ np.abs(x) if l1 else 0
    assert agents.mean("value", x) + proximal == pytest.approx(stated, rel=1e-12)


def test_the_prox_keeps_moreaus_identity():
    """x = prox(x) + step·(the projection of x/step on the penalty's subgradients at 0)."""
    random = np.random.default_rng(0)
    x, l1, step = random.normal(size=(3, 200))
    l1, step, nonnegative = np.abs(l1), np.abs(step), random.random(200) < 0.5
    projection = np.clip(x / step, np.where(nonnegative, -np.inf, -l1), l1)
    np.testing.assert_allclose(Penalty(l1, nonnegative).prox(x, step) + step * projection, x, atol=1e-14)


@pytest.mark.parametrize("name", ["logistic", "softmax"])
def test_classification_losses_survive_huge_scores(name):
    loss = make_loss(name, classes=2)
    y = loss.encode(np.array([0.0, 1.0]))
    z = np.array([1e4, 1e4]) if name == "logistic" else np.array([[0.0, 0.0], [1e4, 1e4]])
    with np.errstate(over="raise", invalid="raise"):
        np.testing.assert_allclose(loss.values(z, y), [1e4, 0])
        np.testing.assert_allclose(np.atleast_2d(loss.slopes(z, y))[-1], [1, 0], atol=1e-300)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_product_is_the_hessian_times_the_vector(loss):
    for objective in Agents(dealt(*sample(loss)), loss=loss, l2=0.1).objectives:
        x = near(objective.problem.x0)
        np.testing.assert_allclose(objective.product(x, x), objective.problem.hessian(x) @ x, atol=1e-12)


@pytest.mark.parametrize("outputs", [(), (3,)])
def test_sparse_rows_are_the_same_map_as_dense_ones(outputs):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 6)) * (random.random((40, 6)) < 0.3)
    X[:, 1], X[:, 2], X[:, 3] = 1.7e9 + random.normal(size=40), 0.0, 0.1
    change = X.mean(axis=0), np.array([1.0, 2, 0, 0, 3, 4]), 0.5
    dense, compressed = DenseRows(X, *change), SparseRows(sparse.csr_array(X), *change)
    x, slopes, weights = random.normal(size=(*outputs, 5)), random.normal(size=(*outputs, 40)), random.random(40)
    for name, given in (
        ("forward", [x]),
        ("backward", [slopes]),
        ("gram", [weights]),
        ("squares", [weights]),
        ("norms", []),
    ):
        np.testing.assert_allclose(getattr(compressed, name)(*given), getattr(dense, name)(*given), atol=1e-12)
    assert np.vdot(dense.forward(x), slopes) == pytest.approx(np.vdot(x, dense.backward(slopes)))
    np.testing.assert_allclose(dense.squares(weights), dense.gram(weights).diagonal())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("precondition", ["diagonal", "full"])
def test_pooled_moments_survive_a_huge_offset(form, precondition):
    small = np.random.default_rng(0).integers(0, 5, size=(9000, 3)).astype(float)
    small[:, 2] = 0
    X = small + np.array([0, 1.7e12, 0.1])
    parts = [(form(X), y) for X, y in dealt(X, small[:, 0], [1, 300])]
    agreed = Agents(parts, loss="squared", precondition=precondition).agreed
    np.testing.assert_allclose(agreed.mean[:-1], X.mean(axis=0))
    np.testing.assert_allclose(agreed.deviation[:-1], small.std(axis=0), rtol=1e-7, atol=0)
