"""What every method must do."""

import numpy as np
import pytest

from peerfit.api.optimize import minimize
from peerfit.comm import serialization
from peerfit.config.job import Job
from peerfit.errors import AgentError, InputError
from peerfit.optim.methods.registry import check_method
from peerfit.optim.problem import Penalty
from peerfit.runtime.in_process import Network, simulate
from peerfit.runtime.solver import Solver
from tests.optim.problems import AGENTS, NAMED_METHODS, Ridge, error, network

pytestmark = pytest.mark.parametrize("method", NAMED_METHODS)
RIDGE = Ridge.draw()


def test_all_agents_end_with_the_same_bits_at_the_optimum(method):
    outcomes, _ = simulate(*network(method=method), RIDGE.tasks())
    assert outcomes[0].status == "converged"
    assert error(outcomes[0].model["x"], RIDGE.optimum) < 1e-6
    assert all(outcome == outcomes[0] for outcome in outcomes)
    assert any("reconstruction" in notice for notice in outcomes[0].notices) == method.startswith("datos")


def test_one_agent_needs_no_network(method):
    alone = Ridge.draw(agents=1)
    result = minimize(alone.gradients, alone.zero, method=method, values=alone.values)
    assert result.success
    assert error(result.x, alone.optimum) < 1e-6
    assert (result.exchanges, result.messages, result.bytes) == (0, 0, 0)


def test_restoring_at_every_stage_gives_the_same_bits(method):
    neighbourhoods, job = network(method=method, max_iterations=50, tol=0)
    tasks, calm = RIDGE.tasks(), []
    outcomes, _ = simulate(
        neighbourhoods, job, tasks, lambda solvers, _: calm.append([serialization.encode(s.save()) for s in solvers])
    )
    saved = [
        serialization.encode(Solver(neighbourhood, job, task).save())
        for neighbourhood, task in zip(neighbourhoods, tasks, strict=True)
    ]
    for expected in calm:
        solvers = [
            Solver(neighbourhoods[i], job, tasks[i], saved=serialization.decode(saved[i])) for i in range(AGENTS)
        ]
        Network(neighbourhoods).run([solver.advance() for solver in solvers])
        saved = [serialization.encode(solver.save()) for solver in solvers]
        assert saved == expected
    assert Solver(neighbourhoods[0], job, tasks[0], saved=serialization.decode(saved[0])).outcome == outcomes[0]


def test_a_stage_under_way_changes_nothing(method):
    neighbourhoods, job = network(method=method, max_iterations=25, tol=0)

    def watched(solver):
        before, computation, answer = serialization.encode(solver.save()), solver.advance(), None
        while True:
            assert serialization.encode(solver.save()) == before
            try:
                answer = yield computation.send(answer)
            except StopIteration:
                return

    solvers = [
        Solver(neighbourhood, job, task) for neighbourhood, task in zip(neighbourhoods, RIDGE.tasks(), strict=True)
    ]
    while solvers[0].outcome is None:
        Network(neighbourhoods).run([watched(solver) for solver in solvers])
    assert solvers[0].outcome[:2] == ("max-iterations", 25)


def test_a_prox_gives_exact_zeros_or_is_refused(method):
    if method not in ("adolf-edge", "tree-newton"):
        with pytest.raises(InputError, match="cannot take the proximal step"):
            check_method(Job(method=method, l1=0.1))
        return
    penalty = Penalty(np.array([0.0, 0.3, 0.3]), np.zeros(3, dtype=bool))
    x = np.array(simulate(*network(method=method), RIDGE.tasks(penalty))[0][0].model["x"])
    gradient = np.mean([g(x) for g in RIDGE.gradients], axis=0)
    assert x[2] == 0
    np.testing.assert_allclose(penalty.prox(x - gradient, 1.0), x, atol=1e-7)


@pytest.mark.parametrize(
    ("fault", "reason"), [(lambda x: 1 / 0, "ZeroDivisionError"), (lambda x: x * np.nan, "finite")]
)
@pytest.mark.parametrize("calls", [0, 14])
def test_a_failing_gradient_names_its_agent(method, fault, reason, calls):
    gradients, left = RIDGE.gradients, iter(range(calls))
    sound = gradients[2]
    gradients[2] = lambda x: fault(x) if next(left, None) is None else sound(x)
    with pytest.raises(AgentError, match=f"Agent 2's gradient .*{reason}"):
        minimize(gradients, RIDGE.zero, method=method, values=RIDGE.values, tol=0)


def test_a_gradient_may_work_in_place(method):
    def in_place(gradient):
        return lambda x: np.copyto(x, gradient(x)) or x

    options = {"method": method, "values": RIDGE.values, "max_iterations": 5}
    result = minimize(map(in_place, RIDGE.gradients), RIDGE.zero, **options)
    assert (result.x == minimize(RIDGE.gradients, RIDGE.zero, **options).x).all()


def test_a_slope_with_no_bottom_never_converges(method):
    result = minimize([np.ones_like] * 2, [0.0], method=method, values=[np.sum] * 2, max_iterations=300)
    assert not result.success


def test_an_unknown_constant_is_refused(method):
    with pytest.raises(InputError, match=f"{method} has no constant 'speed': its constants are"):
        check_method(Job(method=method, constants={"speed": 1}))
