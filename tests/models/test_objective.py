"""A user's own objective."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from peerfit import InputError
from peerfit.comm import graphs
from peerfit.config.job import Job
from peerfit.models.glm.scores import pool
from peerfit.models.objective import ObjectiveTask, load_objective
from peerfit.runtime.in_process import Network, simulate
from peerfit.runtime.tasks import load_task

ROOT = Path(__file__).parents[2]


def line(size):
    return graphs.neighbourhoods(graphs.build("line", size, 0))


def pull_to(centre, **more):
    return SimpleNamespace(**{"x0": np.zeros(len(centre)), "gradient": lambda x: x - centre, **more})


def run(objectives, **settings):
    job = Job(**settings)
    return simulate(line(len(objectives)), job, [ObjectiveTask(job, each, "m:f") for each in objectives])[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_the_example_finds_the_pooled_optimum(tmp_path):
    data, name = ROOT / "examples" / "bearings.csv", "examples.sensors:Source"
    header, *rows = data.read_text().splitlines()
    tasks = []
    for index, part in enumerate([rows[:1], rows[1:20], rows[20:]]):
        (tmp_path / f"{index}.csv").write_text("\n".join([header, *part]))
        tasks.append(load_task(Job(), tmp_path / f"{index}.csv", name)[0])
    outcomes = simulate(line(3), Job(), tasks)[0]
    best = optimize.minimize(load_objective(name, data).value, [0, 0], method="Nelder-Mead", tol=1e-10)
    assert outcomes[0].model["coef"] == pytest.approx(dict(zip(["east", "north"], best.x, strict=True)), abs=1e-5)
    assert pool([outcome.score for outcome in outcomes]) == pytest.approx({"loss": best.fun / 3})
    np.testing.assert_allclose(best.x, [3, 4], atol=0.3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, [2, -3, 0.5]), ({"l2": 1}, [1, -1.5, 0.25]), ({"l1": 1}, [1, -2, 0]), ({"nonnegative": True}, [2, 0, 0.5])],
)
def test_the_penalties_apply(settings, expected):
    outcome = run([pull_to([1, -2, 0]), pull_to([3, -4, 1])], **settings)[0]
    assert outcome.status == "converged"
    np.testing.assert_allclose(list(outcome.model["coef"].values()), expected, rtol=1e-5, atol=0)


def test_a_gradient_may_change_its_argument_and_reuse_its_result():
    buffer = np.empty(2)

    def gradient(x):
        x -= [1, 2]
        buffer[:] = x
        return buffer

    assert run([pull_to([0, 0], gradient=gradient)] * 2)[0].model["coef"] == pytest.approx({"0": 1, "1": 2}, rel=1e-5)


def test_a_warm_start_reaches_a_newcomer():
    tasks = [ObjectiveTask(Job(), pull_to([0, 0], names=["a", "b"]), "m:f") for _ in range(3)]
    starts = [{"coef": {"b": 7.0}}, None, None]
    computations = [
        task.agree(neighbourhood, start, False)
        for task, neighbourhood, start in zip(tasks, line(3), starts, strict=True)
    ]
    assert Network(line(3)).run(computations)[2].x0.tolist() == [0, 7]


@pytest.mark.parametrize(
    ("objective", "sentence"),
    [
        (lambda x: x, "an object with x0 and gradient"),
        (pull_to([0], x0=[[0.0]]), "flat vector"),
        (pull_to([0], x0=[np.nan]), "finite numbers"),
        (pull_to([0], x0="zero"), "ValueError"),
        (pull_to([0, 0], gradient=lambda x: x[:1]), r"shape \(1,\), but x0 has \(2,\)"),
        (pull_to([np.inf]), "gradient at x0 is not finite"),
        (pull_to([0], gradient=lambda x: 1 / 0), "ZeroDivisionError"),
        (pull_to([0], value=lambda x: np.nan), "value at x0"),
        (pull_to([0, 0], names=["a", "a"]), "2 different names"),
    ],
)
def test_a_bad_objective_is_refused_before_the_run(objective, sentence):
    with pytest.raises(InputError, match=sentence):
        ObjectiveTask(Job(), objective, "m:f")


@pytest.mark.parametrize(
    ("odd", "sentence"),
    [(pull_to([0, 0, 0]), "2 variables, but agent 4's has 3"), (pull_to([0, 0], names="0b"), "agent 4's has 'b'")],
)
def test_an_agent_with_other_variables_is_named(odd, sentence):
    with pytest.raises(InputError, match=sentence):
        run([pull_to([0, 0])] * 4 + [odd])


def test_the_factory_is_found_in_the_working_directory_and_its_data_is_fingerprinted(folder):
    (folder / "mine_ok.py").write_text("class F:\n x0 = [1]\n def __init__(s, data): s.gradient = lambda x: x\n")
    data = folder / "data.bin"
    prints = [load_task(Job(), None, "mine_ok:F")[1]]
    for content in b"1", b"2", b"1":
        data.write_bytes(content)
        prints.append(load_task(Job(), data, "mine_ok:F")[1])
    assert len(set(prints)) == 3
    assert prints[1] == prints[3]


@pytest.mark.parametrize(
    ("loss", "data", "objective", "sentence"),
    [
        (None, None, None, "no --loss"),
        ("squared", None, "mine_bad:f", "not both"),
        ("squared", None, None, "--data"),
        (None, None, "mine_bad", "module:factory"),
        (None, None, "mine_bad.py:f", "module:factory"),
        (None, None, "absent_module:f", "cannot be imported"),
        (None, None, "mine_bad:g", "no function 'g'"),
        (None, None, "mine_bad:f", "KeyError: 'x'"),
        (None, Path("absent.csv"), "mine_bad:f", "absent.csv cannot be read"),
    ],
)
def test_a_wrong_command_line_gets_a_sentence(folder, loss, data, objective, sentence):
    (folder / "mine_bad.py").write_text("def f(data): return {}['x']\n")
    with pytest.raises(InputError, match=sentence):
        load_task(Job(loss=loss), data, objective)
