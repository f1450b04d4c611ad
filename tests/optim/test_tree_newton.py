import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.linear_model import Lasso

from peerfit import fit
from peerfit.api.optimize import minimize
from peerfit.optim.curvature import LBFGS
from tests.optim.problems import AGENTS, Ridge, bowl, error

EITHER_MODEL = pytest.mark.parametrize("precondition", ["diagonal", "full"])


def solve(ridge, precondition, **penalty):
    parts = list(ridge.A), list(ridge.b)
    result = fit(*parts, loss="squared", no_intercept=True, graph="line", precondition=precondition, **penalty)
    assert result.success
    return np.array(list(result.coef.values()))


def test_the_compact_secant_model_is_the_bfgs_matrix():
    random = np.random.default_rng(0)
    root, moves, vector = random.standard_normal((6, 6)), random.standard_normal((4, 6)), random.standard_normal(6)
    changes, matrix = moves @ root @ root.T, 2.0 * np.eye(6)
    for move, change in zip(moves, changes, strict=True):
        bent = matrix @ move
        matrix += np.outer(change, change) / (move @ change) - np.outer(bent, bent) / (move @ bent)
    matrix += 0.1 * np.eye(6)
    model, free = LBFGS(list(moves), list(changes), 2.0, 0.1, 6), np.arange(6) % 3 > 0
    np.testing.assert_allclose(model.times(vector), matrix @ vector)
    np.testing.assert_allclose(matrix @ model.solve(vector, slice(None)), vector)
    np.testing.assert_allclose(matrix[free][:, free] @ model.solve(vector[free], free), vector[free])


@pytest.mark.parametrize("condition", [1e4, 1e7, 1e10])
def test_gradients_alone_solve_an_ill_conditioned_problem(condition):
    optimum = np.arange(1.0, 9)
    result = minimize(bowl(np.geomspace(1, 1 / condition, 8), optimum), np.zeros(8))
    assert result.success
    assert result.nit < 200
    assert error(result.x, optimum) < 1e-4


@EITHER_MODEL
@pytest.mark.parametrize("columns", [10, 70])
def test_the_lasso_has_scikit_learns_zeros(precondition, columns):
    ridge = Ridge.draw(columns=columns, ridge=0)
    x = solve(ridge, precondition, l1=0.1)
    lasso = Lasso(0.1, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(np.vstack(ridge.A), ridge.b.ravel())
    assert ((x == 0) == (lasso.coef_ == 0)).all()
    assert error(x, lasso.coef_) < 1e-6


@EITHER_MODEL
def test_nonnegative_least_squares_has_scipys_zeros(precondition):
    ridge = Ridge.draw(columns=20, ridge=0)
    x = solve(ridge, precondition, nonnegative=True)
    expected = nnls(np.vstack(ridge.A), ridge.b.ravel())[0]
    assert ((x == 0) == (expected == 0)).all()
    assert error(x, expected) < 1e-6


@EITHER_MODEL
@pytest.mark.filterwarnings("ignore:.*equally well")
def test_collinear_columns_give_a_minimizer(precondition):
    ridge = Ridge.draw(columns=6, ridge=0)
    ridge.A[..., 5] = ridge.A[..., 0] - ridge.A[..., 1]
    A = np.vstack(ridge.A)
    assert error(A @ solve(ridge, precondition), A @ np.linalg.lstsq(A, ridge.b.ravel(), rcond=1e-10)[0]) < 1e-6


def test_agents_may_start_apart():
    ridge = Ridge.draw()
    result = minimize(ridge.gradients, np.arange(12.0).reshape(AGENTS, 3))
    assert result.success
    assert error(result.x, ridge.optimum) < 1e-6


def test_many_variables_need_no_matrix():
    curvatures = np.linspace(1, 2, 100_000)
    result = minimize([lambda x: curvatures * x - 1] * 2, 0 * curvatures)
    assert result.success
    assert error(result.x, 1 / curvatures) < 1e-6


def test_a_loss_that_flattens_for_ever_has_no_optimum():
    result = minimize([lambda x: -expit(-x)] * 2, [0.0])
    assert result.status == "diverged"
    assert "no optimum" in result.message


def test_a_run_cut_short_ends_at_its_best_point_and_not_at_a_trial():
    def gradient(x):
        return np.exp(x) - 1000

    for limit in range(1, 6):
        x = minimize([gradient] * 2, [0.0], max_iterations=limit).x
        assert np.exp(x) - 1000 * x <= 1
