"""`docker compose up`, as a user meets it."""

import stat

import numpy as np
import pytest

from peerfit.models.document import coefficients
from peerfit_coordinator.demo import centralized_fit
from tests.containers.image import run
from tests.containers.project import inspect
from tests.harness import least_squares, write_rows

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800)]


def assert_is_centralized_fit(model):
    expected, found = centralized_fit(), coefficients(model)
    assert found.keys() == expected.keys()
    error = [found[name] - value for name, value in expected.items()]
    assert np.linalg.norm(error) <= 1e-4 * np.linalg.norm(list(expected.values()))


def test_twenty_agents_reach_the_centralized_fit(project):
    project.start()
    snapshot = project.shows(lambda snapshot: snapshot["iteration"], "the first iteration")
    assert (snapshot["method"], len(snapshot["agents"])) == ("adolf-local", 20)
    assert project.finish() == 0

    assert project.exit_statuses("coordinator") == [0]
    assert project.exit_statuses("agent") == [0] * 20
    assert "Converged after" in project.output
    assert_is_centralized_fit(project.model())

    folder = project.clone / "results" / "peerfit-run"
    assert folder.stat().st_gid == (project.clone / "compose.yaml").stat().st_gid
    assert folder.stat().st_mode & stat.S_IWGRP
    for name in ("model.json", "metrics.csv", "report.html"):
        assert (folder / name).stat().st_mode & stat.S_IROTH


def test_containers_are_healthy_unprivileged_and_private(project):
    project.start(agents=2, graph="line", tol=0, max_iterations=10**9)
    project.advances(1)
    (coordinator,), agents = project.containers("coordinator"), project.containers("agent")
    for container in (coordinator, *agents):
        users = run("docker", "top", container, "-o", "uid,pid").split()[2::2]
        assert set(users) == {"10001"}
        assert "NoNewPrivs:\t1" in run("docker", "exec", container, "cat", "/proc/1/status")

    assert run("docker", "port", coordinator).split()[2:] == [f"127.0.0.1:{project.port}"]
    (network,) = inspect(agents[0])["NetworkSettings"]["Networks"]
    assert inspect(network)["Internal"]

    authority = run("docker", "exec", coordinator, "cat", "/state/key.pem")
    within_reach = run(
        "docker", "exec", agents[0], "grep", "-rha", "", "/state", "/shared", "--exclude=*.shard", errors="replace"
    )
    token = run("docker", "exec", coordinator, "cat", "/state/token").strip()
    assert token in within_reach
    assert authority not in within_reach
    assert token not in project.output

    for container in (coordinator, *agents):
        project.until(lambda name=container: inspect(name)["State"]["Health"]["Status"] == "healthy", container)


def test_up_again_with_other_variables_and_own_data(project):
    assert project.up(agents=4, method="auto") == 0
    assert_is_centralized_fit(project.model())

    rows = write_rows(project.clone / "my rows.csv", 90)
    (project.clone / "edges.txt").write_text("0 2\n2 1\n")
    own = {
        "agents": 3,
        "data": "my rows.csv",
        "loss": "squared",
        "target": "y",
        "graph_file": project.clone / "edges.txt",
    }
    assert project.up("--exit-code-from=coordinator", **own) == 0
    assert "one of 3 agents; neighbours: 0, 1\n" in project.output
    second = project.model("peerfit-run-2")
    np.testing.assert_allclose(list(coefficients(second).values()), least_squares(rows), rtol=1e-4)

    assert project.up(**own) == 0
    assert project.model("peerfit-run-3") == second
    project.compose("down")
    assert project.up(**own) == 0
    assert project.model("peerfit-run-4") == second


@pytest.mark.parametrize(
    ("mistake", "message"),
    [({"target": "yy"}, "'yy'"), ({"loss": ""}, "PEERFIT_LOSS"), ({"loss": "logistic"}, "--loss")],
    ids=["when splitting", "in the variables", "among the agents"],
)
def test_bad_input_ends_up_with_its_message(project, mistake, message):
    write_rows(project.clone / "rows.csv", 90)
    good = {"agents": 2, "graph": "line", "data": "./rows.csv", "loss": "squared", "target": "y"}
    project.up(**good | mistake)
    assert project.exit_statuses("coordinator") == [2]
    assert project.exit_statuses("agent") == [0, 0]
    assert any(message in line for line in project.output.splitlines() if "error:" in line.lower()), project.output

    assert project.up("--exit-code-from=coordinator", **good) == 0
    assert project.model()["rows"] == 90


@pytest.mark.parametrize("first", ["agent", "coordinator"])
def test_services_start_in_any_order(project, first):
    settings = {"agents": 2, "graph": "line", "method": "auto"}
    project.compose("up", "--detach", first, **settings)
    if first == "coordinator":
        project.shows(lambda snapshot: snapshot["status"] == "enrolling", "enrolment")
    project.compose("up", "--detach", **settings)
    assert project.exit_statuses("coordinator") == [0]
    assert project.exit_statuses("agent") == [0, 0]
    assert_is_centralized_fit(project.model())
