"""A fault that heals changes not one bit of the model, in containers as elsewhere."""

import contextlib
import signal

import pytest

from tests.containers.image import run
from tests.containers.project import inspect
from tests.harness import write_rows

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800)]

# A small sigma keeps the run far from its fixed point, where any two runs would agree.
LONG_RUN = {
    "agents": 4,
    "graph": "ring",
    "constants": "sigma=0.01",
    "tol": 0,
    "max_iterations": 4000,
    "lost_after": 600,
}
AT_THE_LIMIT = INTERRUPTED = 3


@pytest.fixture(scope="module")
def calm_model(new_project):
    with contextlib.closing(new_project()) as project:
        assert project.up("--exit-code-from=coordinator", **LONG_RUN) == AT_THE_LIMIT
        return project.model()


def crash(container, program):
    """Kill the program itself. Docker takes `docker kill` for the user's wish, and restarts nothing after it."""
    entrypoints_child = rf"Name:\t{program}\n(.*\n)*PPid:\t1\n"  # a health check has the same name
    found = run("docker", "exec", container, "sh", "-c", f"grep -lszP '{entrypoints_child}' /proc/[0-9]*/status; true")
    (status_file,) = found.split()
    run("docker", "exec", container, "sh", "-c", f"kill -KILL {status_file.split('/')[2]}")


def is_held_up(snapshot):
    return any(agent["state"] == "silent" for agent in snapshot["agents"])


def test_killed_paused_and_disconnected_containers_give_the_same_model(calm_model, project):
    project.compose("up", "--detach", **LONG_RUN)
    (coordinator,), agents = project.containers("coordinator"), project.containers("agent")
    run("docker", "update", "--cpu-quota=20000", *agents)  # or a fast machine would finish before the last fault
    project.advances(50)

    crash(agents[0], "peerfit-agent")
    project.until(lambda: inspect(agents[0])["RestartCount"] == 1, "Compose to restart the agent")
    project.advances(50)

    run("docker", "kill", *agents[1:])
    project.shows(is_held_up, "the killed agents are missed")
    run("docker", "start", *reversed(agents[1:]))
    project.advances(50)

    run("docker", "pause", agents[2])
    project.shows(is_held_up, "the paused agent is missed")
    run("docker", "unpause", agents[2])
    project.advances(50)

    (network,) = inspect(agents[3])["NetworkSettings"]["Networks"]
    run("docker", "network", "disconnect", network, agents[3])
    project.shows(is_held_up, "the disconnected agent is missed")
    run("docker", "network", "connect", network, agents[3])
    project.advances(50)

    run("docker", "kill", coordinator)
    run("docker", "start", coordinator)
    project.advances(50)

    crash(coordinator, "peerfit")
    run("docker", "update", "--cpu-quota=-1", *agents)
    assert project.exit_statuses("coordinator") == [AT_THE_LIMIT]
    assert project.exit_statuses("agent") == [0] * 4
    assert project.compose("logs", "coordinator", **LONG_RUN).count("Resuming run") == 2
    assert project.model() == calm_model


def interrupt(project):
    project.advances(50)
    project.attached.send_signal(signal.SIGINT)
    project.finish()
    assert project.exit_statuses("coordinator") == [INTERRUPTED]
    assert project.exit_statuses("agent") == [0] * 4


def test_up_after_ctrl_c_goes_on_to_the_same_model(calm_model, project):
    project.start(**LONG_RUN)
    interrupt(project)
    assert project.up(**LONG_RUN) == 0
    assert "Resuming run" in project.output
    assert project.model() == calm_model


def test_up_after_ctrl_c_starts_afresh_if_the_rows_changed(project):
    rows = project.clone / "rows.csv"
    settings = LONG_RUN | {"data": rows, "loss": "squared", "target": "y", "method": "adolf-local"}
    write_rows(rows, 80)
    project.start(**settings)
    interrupt(project)

    write_rows(rows, 120)
    project.start(**settings)
    project.advances(50)
    assert "Resuming run" not in project.output
