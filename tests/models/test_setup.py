"""What the agents agree on before the first iteration."""

import tracemalloc

import numpy as np
import pytest

from peerfit import InputError
from peerfit.models.glm.losses import LOSSES
from tests.models.samples import Agents, as_matrix, dealt, sample, wide_sparse


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
def test_whitening_makes_the_pooled_hessian_the_identity(loss):
    agents = Agents(dealt(*sample(loss)), loss=loss, l2=0.2)
    scaling = agents.start.scaling
    np.testing.assert_allclose(scaling.T @ agents.mean("hessian", agents.x0) @ scaling, np.eye(5), atol=1e-12)


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic", "softmax"])
@pytest.mark.parametrize("precondition", ["none", "auto"])
def test_the_start_is_the_best_model_without_features(loss, precondition):
    agents = Agents(dealt(*sample(loss)), loss=loss, precondition=precondition)
    assert not as_matrix(agents.model(agents.x0)["coef"])[:, 1:].any()
    np.testing.assert_allclose(agents.mean("gradient", agents.x0).reshape(-1, 5)[:, 0], 0, atol=1e-12)


def test_huber_starts_near_the_bulk_whatever_the_outliers():
    X, y = sample("huber")
    y[60] = 1e12
    agents = Agents(dealt(X, y), loss="huber")
    assert abs(agents.model(agents.x0)["coef"]["(intercept)"] - np.median(y)) < 0.5


def test_set_up_is_two_tree_passes():
    assert (
        Agents(dealt(*sample("softmax")), loss="softmax").network.traffic.exchanges == 2 * 2
    )  # the tree's height is 1


@pytest.mark.parametrize(("precondition", "allowed"), [("none", False), ("diagonal", False), ("auto", True)])
def test_a_matrix_is_shared_only_where_allowed(precondition, allowed):
    agents = Agents(dealt(*sample("poisson", 300, 60)), loss="poisson", precondition=precondition)
    assert (agents.problems[0].hessian is not None) == allowed
    assert (agents.network.traffic.bytes > 2 * 64 * 60 * 30) == allowed


@pytest.mark.parametrize("loss", LOSSES)
def test_an_agent_with_no_usable_row_changes_nothing(loss):
    X, y = sample(loss)
    gaps = X[:4].copy()
    np.fill_diagonal(gaps, np.nan)
    alone, together = Agents([(X, y)], loss=loss), Agents([(gaps, y[:4]), (X, y)], loss=loss)
    np.testing.assert_allclose(together.mean("gradient", alone.x0 + 0.1), alone.mean("gradient", alone.x0 + 0.1))
    assert together.tasks[0].score(together.agreed, together.variables, alone.x0)["rows"] == 0


@pytest.mark.parametrize("loss", ["poisson", "softmax"])
@pytest.mark.parametrize("precondition", ["none", "diagonal", "full"])
def test_a_warm_start_is_matched_by_name_from_any_agent_that_has_one(loss, precondition):
    X, y = sample(loss)
    before = Agents([(dict(zip("abcd", X.T, strict=True)), y)], loss=loss)
    earlier = before.model(before.x0 + np.random.default_rng(0).normal(size=len(before.x0)))
    parts = [({"new": X[:, 0] ** 2, "d": X[:, 3], "c": X[:, 2], "b": X[:, 1], "a": X[:, 0]}, y) for X, y in dealt(X, y)]
    after = Agents(parts, [None, None, earlier], loss=loss, precondition=precondition)
    resumed, expected = as_matrix(after.model(after.x0)["coef"]), as_matrix(earlier["coef"])
    np.testing.assert_allclose(resumed, np.insert(expected[:, [0, 4, 3, 2, 1]], 1, 0, axis=1), atol=1e-12)


def test_sparse_data_never_becomes_dense():
    X = wide_sparse()
    tracemalloc.start()
    agents = Agents(dealt(X, np.arange(300) % 2, [150]), loss="logistic")
    gradient = agents.mean("gradient", agents.x0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert gradient.any()
    assert peak < 150 * 50_000 * 8 / 2  # half of one agent's rows


@pytest.mark.parametrize(
    ("settings", "target", "sentence"),
    [
        ({"loss": "logistic"}, [0, 1, 2], "holds 3 .* use --loss softmax"),
        ({"loss": "logistic"}, ["yes"], "two classes, but the target holds only 'yes'"),
        ({"loss": "softmax"}, [1], "two classes"),
        ({"loss": "poisson"}, [1, -2], "needs counts, but the target holds a negative value"),
        ({"loss": "poisson"}, [0], "0 in every row"),
        ({"loss": "squared"}, [1e200, 0], "too large"),
    ],
)
def test_labels_that_do_not_suit_the_loss_get_a_sentence(settings, target, sentence):
    with pytest.raises(InputError, match=sentence):
        Agents(dealt(sample("squared")[0], np.resize(target, 120)), **settings)


def test_full_preconditioning_refuses_wide_data():
    with pytest.raises(InputError, match="--precondition diagonal"):
        Agents([(wide_sparse(), np.arange(300.0))], loss="squared", precondition="full")
