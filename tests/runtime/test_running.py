"""The in-process runtime's counts and hook, and `minimize`."""

import operator

import networkx as nx
import numpy as np
import pytest

from peerfit.api.optimize import minimize
from peerfit.comm import serialization
from peerfit.comm.requests import AllReduce, Exchange
from peerfit.errors import DivergedError, InputError
from peerfit.runtime.in_process import Network, simulate
from peerfit.runtime.solver import Solver
from tests.optim.problems import Ridge, error, network

RIDGE = Ridge.draw()


def ask(request):
    return (yield request)


def test_traffic_counts_every_hop_and_message():
    line = Network(network("line", agents=5)[0])
    assert line.run([ask(Exchange(np.full(3, float(i)))) for i in range(5)])[1].tolist() == [[0, 0, 0], [2, 2, 2]]
    assert line.traffic == (1, 8, 8 * 24)
    assert line.run([ask(AllReduce(1.0, operator.add)) for _ in range(5)]) == [5.0] * 5
    assert line.traffic == (1 + 4, 8 + 8, 8 * 24 + 8 * len(serialization.encode(1.0)))


@pytest.mark.parametrize("kind", [Exchange, lambda value: AllReduce(value, operator.add)])
def test_nothing_non_finite_is_sent(kind):
    with pytest.raises(DivergedError):
        Network(network(agents=2)[0]).run([ask(kind(np.array([value]))) for value in (1.0, np.inf)])


@pytest.mark.parametrize(
    ("method", "each"),
    [("extra", 1), ("adolf-edge", 1), ("adolf-local", 2), ("datos-local", 3), ("adolf", 5), ("datos", 5)],
)
def test_stopping_costs_no_exchange_of_its_own(method, each):
    counts = []
    simulate(
        *network(method=method, max_iterations=60, tol=0),
        RIDGE.tasks(),
        lambda _, so_far: counts.append(so_far.exchanges),
    )
    assert set(np.diff(counts[1:-1])) == {each}


def test_a_newer_checkpoint_is_refused():
    neighbourhoods, job = network()
    task = RIDGE.tasks()[0]
    with pytest.raises(InputError, match="newer peerfit"):
        Solver(neighbourhoods[0], job, task, saved={"version": 99})


@pytest.mark.parametrize(
    "graph", [nx.path_graph(4), nx.path_graph("abcd"), [(0, 1), (2, 1), (2, 3)], np.array([[0, 1], [1, 2], [2, 3]])]
)
def test_a_graph_may_come_in_any_form(graph):
    line, same = (minimize(RIDGE.gradients, RIDGE.zero, each, "extra", max_iterations=3) for each in ("line", graph))
    assert (same.x == line.x).all()


def test_the_result_reads_as_scipys_does():
    result = minimize(RIDGE.gradients, [0, 0, 0], values=RIDGE.values)
    assert (result.success, result["status"], result.method) == (True, "converged", "tree-newton")
    assert error(result.x, RIDGE.optimum) < 1e-6
    assert result.fun == pytest.approx(np.mean([value(RIDGE.optimum) for value in RIDGE.values]))


def test_a_callback_ends_the_run():
    seen = []
    result = minimize(RIDGE.gradients, RIDGE.zero, method="extra", callback=lambda X: seen.append(X) or len(seen) == 7)
    assert (result.success, result.nit) == (False, 7)
    np.testing.assert_allclose(result.x, seen[-1].mean(axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gradients": np.sin}, "list of functions"),
        ({"gradients": []}, "list of functions"),
        ({"values": [np.sum]}, "one for each agent"),
        ({"x0": np.zeros((2, 3))}, "row for each of 4"),
        ({"x0": [np.nan] * 3}, "finite"),
        ({"graph": [(0, 1), (2, 3)]}, "disconnected"),
        ({"graph": [(0, 4)]}, "numbered from 0 to 3"),
        ({"graph": nx.path_graph(3)}, "a node for each"),
        ({"graph": 3}, "list of pairs"),
        ({"method": "datos"}, "needs the objective's value"),
        ({"method": "adolf", "constants": {"c": 0.5}}, "adolf's constant c must be below 0.5"),
        ({"method": "adolf", "constants": {"sigma": 0}}, "adolf's constant sigma must be above 0"),
        ({"method": "adolf", "constants": {"strongly_convex": True, "sigma": 1}}, "sigma must be below 0.495"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        minimize(**{"gradients": RIDGE.gradients, "x0": RIDGE.zero} | change)
