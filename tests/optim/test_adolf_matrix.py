"""What adolf-matrix promises beyond conformance. Its steps are run bare here, with no restarts to help them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from peerfit.comm import serialization
from peerfit.optim.methods.adolf_matrix import MOST_VARIABLES, AdolfMatrix
from peerfit.optim.methods.base import Constants
from peerfit.optim.oracle import Oracle, Probe
from peerfit.optim.problem import Penalty, Problem
from peerfit.runtime.in_process import Network
from tests.optim.problems import Ridge, error, network

both_forms = pytest.mark.parametrize("with_hessians", [True, False])


def iterate(gradients, hessians, x0, iterations, graph="line", penalty=None):
    """The agents' last x, a row each, and the traffic. Each state also goes through a checkpoint at half time."""
    neighbourhoods, _ = network(graph, len(gradients))
    shares = zip(neighbourhoods, gradients, hessians or [None] * len(gradients), strict=True)
    agents = [AdolfMatrix(own, Oracle(Problem(x0, g, penalty, None, h), "a"), Constants()) for own, g, h in shares]
    probe = Probe(*np.max([agent.oracle.probe(agent.oracle.start(x0)) for agent in agents], axis=0))
    states, links = [agent.start(agent.oracle.start(x0), probe) for agent in agents], Network(neighbourhoods)
    for k in range(iterations):
        if k == iterations // 2:
            saved = map(serialization.decode, map(serialization.encode, states))
            states = [serialization.structure(agents[0].state_type, each) for each in saved]
        with np.errstate(all="ignore"):
            states = links.run([agent.step(state, k) for agent, state in zip(agents, states, strict=True)])
    return np.array([state.x for state in states]), links.traffic


@pytest.mark.parametrize(("graph", "exchanges"), [("line", 90), ("star", 60), ("complete", 32)])
def test_with_hessians_only_the_graph_sets_the_pace(graph, exchanges):
    # Each agent has one row, so its own Hessian is singular, and the columns differ a hundredfold in scale.
    ridge = Ridge.draw(agents=8, rows=1, ridge=0.0)
    ridge = ridge._replace(A=ridge.A * [1, 10, 100])
    X, traffic = iterate(ridge.gradients, ridge.hessians, ridge.zero, exchanges, graph)
    assert traffic.exchanges == exchanges
    assert max(error(x, ridge.optimum) for x in X) < 1e-6


@both_forms
def test_the_safeguard_holds_where_newtons_method_overshoots(with_hessians):
    # Huber's loss, from so far away that no row but one has any curvature.
    random = np.random.default_rng(0)
    A = np.concatenate([np.ones((4, 10, 1)), random.standard_normal((4, 10, 1))], axis=2)
    b = A @ [30.0, -20.0] + random.standard_normal((4, 10))
    b[0, 0] = 0.0
    gradients = [lambda x, A=A, b=b: np.clip(A @ x - b, -1, 1) @ A for A, b in zip(A, b, strict=True)]
    hessians = [lambda x, A=A, b=b: A.T * (abs(A @ x - b) <= 1) @ A for A, b in zip(A, b, strict=True)]
    X, _ = iterate(gradients, hessians if with_hessians else None, np.zeros(2), 150, "complete")
    assert np.abs(sum(gradient(X[0]) for gradient in gradients)).max() < 1e-6


@both_forms
@pytest.mark.parametrize("agents", [1, 4])
def test_it_finds_the_nonnegative_lasso(with_hessians, agents):
    ridge = Ridge.draw(agents)
    ridge = ridge._replace(A=ridge.A * [1, -1, 1])
    penalty = Penalty(np.full(3, 0.05), np.full(3, True))
    expected = minimize(
        lambda x: np.mean([value(x) for value in ridge.values]) + 0.05 * x.sum(),
        ridge.zero,
        jac=lambda x: np.mean([gradient(x) for gradient in ridge.gradients], axis=0) + 0.05,
        bounds=[(0, None)] * 3,
        tol=1e-15,
    ).x
    X, _ = iterate(ridge.gradients, ridge.hessians if with_hessians else None, ridge.zero, 120, penalty=penalty)
    assert expected[1] == 0
    assert max(error(x, expected) for x in X) < 1e-6


@both_forms
def test_it_rests_at_the_optimum_even_along_a_direction_with_no_curvature(with_hessians):
    ridge = Ridge.draw(ridge=0.0)
    ridge = ridge._replace(A=ridge.A[..., [0, 1, 1]])
    early, late = (
        iterate(ridge.gradients, ridge.hessians if with_hessians else None, ridge.zero, count)[0]
        for count in (200, 300)
    )
    assert np.abs(sum(gradient(late[0]) for gradient in ridge.gradients)).max() < 1e-10
    assert error(late, early) < 1e-6


def test_a_hessian_that_is_too_large_does_not_travel():
    x0 = np.ones(MOST_VARIABLES + 1)
    _, traffic = iterate([np.positive] * 2, [lambda x: np.eye(len(x))] * 2, x0, 1)
    assert traffic.bytes == 2 * 8 * (len(x0) + 1)
