"""A user's own loss on real agents, and what happens when it misbehaves."""

import os
import pty
import signal
import subprocess

import pytest

from tests.harness import BIN, ENDLESS, free_port

OBJECTIVE = """
import os, time
import numpy as np

class Centre:
    def __init__(self, data):
        self.rows = np.loadtxt(data, delimiter=",", skiprows=1)
        self.x0 = np.zeros(self.rows.shape[1])
        self.trouble = os.environ.get("TROUBLE") if data.parent.name == "2" else None
        self.calls = 0

    def gradient(self, x):
        self.calls += 1
        if self.trouble == "raise" and self.calls > 10:
            raise RuntimeError("the sensor is unplugged")
        if self.trouble == "exit" and self.calls > 10:
            raise SystemExit("the sensor is unplugged")
        if self.trouble == "nan" and self.calls > 10:
            return x * np.nan
        if self.trouble == "slow" and 2 <= self.calls <= 3:
            time.sleep(4)
        return x - self.rows.mean(axis=0)
"""

TALKATIVE = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import numpy as np

class Talkative:
    def __init__(self, data):
        self.x0 = np.ones(2)
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def gradient(self, x):
        print(flush=True)
        return x + self.pool.submit(abs, -1).result()
"""


@pytest.fixture
def centre(shell):
    """Starts a run that finds the mean of the rows 1…8."""
    (shell.folder / "centre.py").write_text(OBJECTIVE)
    (shell.folder / "points.csv").write_text("u,v\n" + "".join(f"{n},{n * n}\n" for n in range(1, 9)))
    base = ("fit", "points.csv", "--objective", "centre:Centre", "--agents", 4, "--graph", "line", "--json")
    return lambda *flags, trouble="": shell.peerfit(*base, *flags, env={"TROUBLE": trouble})


def test_it_gives_the_same_bits_on_both_runtimes(centre):
    sockets, in_process = centre(), centre("--runtime", "sim")
    assert sockets.summary()["coef"] == in_process.summary()["coef"]
    assert list(sockets.summary()["coef"].values()) == pytest.approx([4.5, 25.5], rel=1e-5)


@pytest.mark.parametrize(("trouble", "reason"), [("raise", "unplugged"), ("exit", "unplugged"), ("nan", "finite")])
def test_one_agents_failure_ends_the_run_everywhere_with_its_name(centre, shell, trouble, reason):
    run = centre("--method", "adolf-edge", "--out", "out", trouble=trouble)
    assert run.summary(4)["status"] == "failed"
    for log in (run.stderr, *(path.read_text() for path in shell.folder.glob("out/agents/*/log"))):
        assert "gent 2" in log.splitlines()[-1]
        assert reason in log.splitlines()[-1]


def test_a_slow_agent_is_named_and_never_taken_for_dead(centre):
    run = centre("--method", "adolf-edge", "--lost-after", 1, "--dashboard", 0, trouble="slow")
    snapshot = run.shows(lambda snapshot: (snapshot["holdup"] or {}).get("kind") == "slow", "a slow agent")
    assert snapshot["holdup"]["names"] == ["2"]
    assert run.summary()["missing"] == []


def test_an_objective_that_prints_and_spawns_outlives_its_terminal(shell):
    (shell.folder / "talkative.py").write_text(TALKATIVE)
    listen = f"127.0.0.1:{free_port()}"
    coordinator = shell.peerfit("coordinate", "--agents", 2, "--graph", "line", "--listen", listen, *ENDLESS)
    flags = [*coordinator.join_flags(), "--objective", "talkative:Talkative"]
    other = shell.agent(*flags, "--state", "other")
    window, terminal = pty.openpty()
    command = [BIN / "peerfit-agent", *flags, "--state", "hung-up"]
    agent = subprocess.Popen(command, cwd=shell.folder, stdout=terminal, stderr=terminal, start_new_session=True)
    try:
        os.close(terminal)
        coordinator.reaches(5)
        os.close(window)
        os.killpg(agent.pid, signal.SIGHUP)
        coordinator.reaches(coordinator.snapshot()["iteration"] + 200)
    finally:
        os.killpg(agent.pid, signal.SIGKILL)
        agent.wait()
        other.send(signal.SIGTERM).process.wait()
