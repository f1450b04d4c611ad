"""What our own methods promise beyond the published methods."""

import numpy as np
import pytest

from peerfit.api.optimize import minimize
from tests.optim.problems import Ridge, error

RIDGE = Ridge.draw()


@pytest.mark.parametrize("method", ["adolf-edge", "adolf-matrix", "tree-newton"])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_units_of_the_data_change_nothing(method, unit):
    scaled = Ridge(RIDGE.A * unit, RIDGE.b, RIDGE.ridge * unit**2)
    paths = [], []
    plain, other = (
        minimize(ridge.gradients, ridge.zero, "line", method, callback=path.append)
        for ridge, path in zip((RIDGE, scaled), paths, strict=True)
    )
    assert other.success
    assert other.nit == plain.nit
    np.testing.assert_allclose(np.array(paths[1]) * unit, paths[0], atol=1e-7)


@pytest.mark.parametrize(("method", "iterations"), [("adolf-edge", 6000), ("tree-newton", 500)])
def test_it_stays_at_the_optimum_long_after_it_converges(method, iterations):
    path = []
    result = minimize(
        RIDGE.gradients, RIDGE.zero, "line", method, tol=0, max_iterations=iterations, callback=path.append
    )
    assert (result.status, result.nit) == ("max-iterations", iterations)
    assert np.abs(np.array(path[iterations // 6 :]) - RIDGE.optimum).max() < 1e-12


@pytest.mark.parametrize("method", ["adolf-edge", "adolf-matrix", "tree-newton"])
def test_it_backs_off_from_an_overflow(method):
    counts = np.random.default_rng(0).uniform(1000, 9000, (4, 3))
    result = minimize([lambda x, own=own: np.exp(x) - own for own in counts], np.zeros(3), "line", method)
    assert result.success
    assert error(result.x, np.log(counts.mean(axis=0))) < 1e-6
