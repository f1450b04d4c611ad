"""`converged` means the right model, on a quick sample of the problems that `make soak` draws 2,000 of."""

import numpy as np
import pytest

from tests.models.nasty import Trial, attempt, draw, worst_error
from tests.models.reference import Reference

# Softmax under a faint penalty, and Huber with a far row on its kink.
HARD = [188, 359, 528]


@pytest.mark.parametrize("seed", [*range(30), *HARD])
def test_a_fit_is_right_or_says_that_it_is_not(seed):
    trial = attempt(seed)
    assert not trial.is_false, trial
    if trial.settings["precondition"] in ("auto", "full"):
        assert (trial.status == "converged") == trial.has_optimum, trial


def test_cancelling_terms_do_not_excuse_an_error_in_a_small_coefficient():
    assert not attempt(908).is_false


@pytest.mark.parametrize(
    ("seed", "method"), [(0, "adolf-local"), (1, "adolf-edge"), (2, "adolf-matrix"), (7, "adolf-edge")]
)
def test_a_gossip_method_is_never_falsely_converged(seed, method):
    assert not attempt(seed, method=method, l1=0, nonnegative=False, max_iterations=400).is_false


def test_a_wrong_small_coefficient_would_be_caught():
    X, y, settings = draw(0)
    optimum = Reference(X, y, "squared", 0, 0, False).optimum(np.zeros(1 + X.shape[1]))
    wrong = optimum.copy()
    wrong[0, np.abs(optimum).argmin()] *= 1.001
    assert Trial(0, settings, "converged", True, worst_error(wrong, optimum, X, "squared", settings), 0, "").is_false
