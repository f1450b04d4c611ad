"""The published methods are the published methods."""

import json
from pathlib import Path

import numpy as np
import pytest

from peerfit.comm import graphs
from peerfit.config.job import Job
from peerfit.models.objective import ProblemTask
from peerfit.optim.methods.adolf import Adolf, AdolfConstants
from peerfit.optim.oracle import Oracle, Probe
from peerfit.optim.problem import Problem
from peerfit.runtime.in_process import Network, simulate
from tests.optim.problems import network

REFERENCE = json.loads(Path(__file__).with_name("trajectories.json").read_text())


@pytest.mark.parametrize("run", REFERENCE["runs"], ids=lambda run: run["method"])
def test_iterates_and_steps_match_the_reference(run):
    shares = zip(*(np.array(REFERENCE[key]) for key in ("A", "b", "ridge", "x0")), strict=True)
    tasks = [ProblemTask(Problem(x0, lambda x, A=A, b=b, r=r: A.T @ (A @ x - b) / 2 + r * x)) for A, b, r, x0 in shares]
    seen = {}

    def watch(solvers, _):
        seen[solvers[0].progress.iteration] = [s.x for s in solvers], [s.progress.step for s in solvers]

    job = Job(method=run["method"], constants=run["constants"], max_iterations=30)
    simulate(graphs.neighbourhoods(graphs.from_edges(REFERENCE["edges"], len(tasks))), job, tasks, watch)
    for k, expected in run["after"].items():
        np.testing.assert_allclose(seen[int(k)][0], expected["x"], rtol=0, atol=1e-9)
        np.testing.assert_allclose(seen[int(k)][1], expected["alpha"], rtol=1e-9)


@pytest.mark.parametrize(("graph", "sigma"), [("line", 0.1), ("ring", 5.0), ("star", 100.0)])
def test_the_lyapunov_function_never_rises_in_the_convex_regime(graph, sigma):
    """On f_i(x) = Σ exp(x) − counts_i·x, which is smooth only locally."""
    neighbourhoods, _ = network(graph, agents=5)
    random = np.random.default_rng(2)
    counts, X0 = random.uniform(0.5, 6, (5, 3)), random.standard_normal((5, 3))
    constants = AdolfConstants(sigma=sigma, alpha0=0.01)
    laplacian = np.zeros((5, 5))
    for neighbourhood in neighbourhoods:
        laplacian[neighbourhood.index, list(neighbourhood.neighbours)] = -constants.c * np.array(neighbourhood.weights)
    inverse = np.linalg.pinv(laplacian - np.diag(laplacian.sum(axis=1)), 1e-10)
    optimum = np.log(counts.mean(axis=0))
    best_dual = counts - np.exp(optimum)

    def gap(X):
        return np.sum(np.exp(X) - np.exp(optimum) + (best_dual - counts) * (X - optimum))

    def lyapunov(states, following):
        X, move, dual = (np.array([getattr(state, name) for state in states]) for name in ("x", "move", "dual"))
        duals = np.sum((dual - best_dual) * (inverse @ (dual - best_dual))) / sigma
        weight = 2 * following[0].gamma * following[0].alpha
        return np.sum((X - optimum) ** 2) + duals + np.sum(move**2) / 2 + weight * gap(X - move)

    oracles = [Oracle(Problem(x0, lambda x, c=c: np.exp(x) - c), "") for x0, c in zip(X0, counts, strict=True)]
    methods = [
        Adolf(neighbourhood, oracle, constants) for neighbourhood, oracle in zip(neighbourhoods, oracles, strict=True)
    ]
    states = [method.start(method.oracle.start(x0), Probe(1.0, 1.0)) for method, x0 in zip(methods, X0, strict=True)]
    values = []
    for k in range(200):
        following = Network(neighbourhoods).run([m.step(state, k) for m, state in zip(methods, states, strict=True)])
        values.append(lyapunov(states, following))
        states = following
    assert np.diff(values).max() <= 1e-13
    assert values[-1] < 0.8 * values[0]
