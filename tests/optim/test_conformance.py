"""What every method must do."""

import numpy as np
import pytest

import peerfit
from examples.gradient_tracking import GradientTracking
from peerfit.config.job import Job
from peerfit.optim.methods.registry import check_method
from tests.optim.problems import NAMED_METHODS, Ridge

RIDGE = Ridge.draw()


@pytest.mark.parametrize("check", peerfit.conformance_checks())
@pytest.mark.parametrize("method", [*NAMED_METHODS, GradientTracking])
def test_conformance(method, check):
    check(method)


@pytest.mark.parametrize("method", NAMED_METHODS)
def test_a_gradient_may_work_in_place(method):
    def in_place(gradient):
        return lambda x: np.copyto(x, gradient(x)) or x

    options = {"method": method, "values": RIDGE.values, "max_iterations": 5}
    result = peerfit.minimize(map(in_place, RIDGE.gradients), RIDGE.zero, **options)
    assert (result.x == peerfit.minimize(RIDGE.gradients, RIDGE.zero, **options).x).all()
    assert ("reconstruction" in result.message) == method.startswith("datos")


@pytest.mark.parametrize("method", NAMED_METHODS)
def test_an_unknown_constant_is_refused(method):
    with pytest.raises(peerfit.InputError, match=f"{method} has no constant 'speed': "):
        check_method(Job(method=method, constants={"speed": 1}))
