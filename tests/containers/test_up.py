"""`docker compose up`, as a user meets it."""

import re
import stat

import numpy as np
import pytest

from peerfit.models.document import coefficients
from peerfit_coordinator.demo import centralized_fit
from tests.containers.image import run
from tests.containers.project import inspect
from tests.harness import least_squares, write_rows

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800)]
both_versions = pytest.mark.parametrize("version", ["v2", "1.29"])


def assert_is_centralized_fit(model):
    expected, found = centralized_fit(), coefficients(model)
    assert found.keys() == expected.keys()
    error = [found[name] - value for name, value in expected.items()]
    assert np.linalg.norm(error) <= 1e-4 * np.linalg.norm(list(expected.values()))


def test_twenty_agents_reach_the_centralized_fit(project):
    project.start(build=True, linger=10)
    snapshot = project.shows(lambda snapshot: snapshot["iteration"], "the first iteration")
    assert snapshot["method"] == "adolf-local"
    assert sorted(agent["name"] for agent in snapshot["agents"]) == project.containers("agent")
    project.until(lambda: (project.clone / "results/peerfit-run/report.html").exists(), "the report")
    assert re.search(r'^peerfit_\w+\{.*"converged".*\} 1', project.fetch("/metrics")[1], re.MULTILINE)
    assert project.finish() == 0

    assert project.exit_statuses("coordinator") == [0]
    assert project.exit_statuses("agent") == [0] * 20
    assert_is_centralized_fit(project.model())
    assert "Converged after" in project.output
    assert not re.search(r"--join|joins with|token", project.output)
    assert not re.search(r"agent-\d+ +\|", project.output)
    assert project.said[-1].endswith("The report is ./results/peerfit-run/report.html")

    folder = project.clone / "results" / "peerfit-run"
    assert folder.stat().st_gid == (project.clone / "compose.yaml").stat().st_gid
    assert folder.stat().st_mode & stat.S_IWGRP
    for name in ("model.json", "metrics.csv", "report.html"):
        assert (folder / name).stat().st_mode & stat.S_IROTH


def within_reach(container):
    """All that the container can read outside its image."""
    mounts = [mount["Destination"] for mount in inspect(container)["Mounts"]]
    return run(
        "docker", "exec", container, "sh", "-c", 'grep -rha "" "$@"; true', "-", "/tmp", *mounts, errors="replace"
    )


@pytest.mark.parametrize("version", ["1.29"])
def test_containers_are_unprivileged_and_private_and_a_stopped_one_is_named(project):
    sites = ["northern", "southern"]
    lines = [f"{sites[row % 2]},{row},{row * row % 7}" for row in range(40)]
    (project.clone / "sites.csv").write_text("\n".join(["site,x,y", *lines]))
    job = {"data": "sites.csv", "split": "by:site", "loss": "squared", "target": "y", "method": "adolf-local"}
    project.start(agents=2, graph="line", tol=0, max_iterations=10**9, lost_after=12, **job)
    project.advances(1)
    (coordinator,), agents = project.containers("coordinator"), project.containers("agent")
    for container in (coordinator, *agents):
        users = run("docker", "top", container, "-o", "uid,pid").split()[2::2]
        assert set(users) == {"10001"}
        assert "NoNewPrivs:\t1" in run("docker", "exec", container, "cat", "/proc/1/status")
    for container in (coordinator, agents[0]):
        run("docker", "exec", container, *inspect(container)["Config"]["Healthcheck"]["Test"][1:])

    assert run("docker", "port", coordinator).split()[2:] == [f"127.0.0.1:{project.port}"]
    (network,) = inspect(agents[0])["NetworkSettings"]["Networks"]
    assert inspect(network)["Internal"]
    hosts = ["localhost", "coordinator", "rebound.example"]
    assert [project.fetch("/metrics", Host=f"{host}:{project.port}")[0] for host in hosts] == [200, 200, 403]

    keys = {name: run("docker", "exec", name, "cat", "/state/key.pem") for name in (coordinator, *agents)}
    for agent, site in zip(agents, sites, strict=True):
        assert [name for name, key in keys.items() if key in within_reach(agent)] == [agent]
        shard = run("docker", "exec", agent, "cat", "/tmp/rows.shard", errors="replace")
        assert [each for each in sites if each in shard] == [site]
        assert within_reach(agent).count("peerfit shard") == 1
    assert run("docker", "exec", coordinator, "cat", "/state/token").strip() not in project.output

    run("docker", "kill", agents[1])
    project.finish()
    assert project.exit_statuses("coordinator") == [4]
    assert project.output.count(f"docker start {agents[1]}\n") == 1
    (error,) = (line for line in project.said if "error:" in line)
    assert agents[1] in error
    assert "PEERFIT_ON_LOST" in error
    assert "--" not in error


@both_versions
def test_own_data_is_refused_once_and_runs_after_the_cure(project):
    path = project.clone / "my rows.csv"
    rows = write_rows(path, 90)
    header, *lines = path.read_text().splitlines()
    path.write_text("\n".join([f"who,{header}", *(f"person {row},{line}" for row, line in enumerate(lines))]))
    (project.clone / "edges.txt").write_text("0 2\n2 1\n")
    own = {"agents": 3, "data": path.name, "loss": "squared", "target": "y", "graph_file": project.clone / "edges.txt"}

    assert project.up("--exit-code-from=coordinator", **own) == 2
    (refusal,) = (line for line in project.said if "error:" in line)
    assert "my rows.csv" in refusal
    assert "PEERFIT_DROP=who" in refusal

    assert project.up("--exit-code-from=coordinator", drop="who", **own) == 0
    assert project.exit_statuses("agent") == [0] * 3
    np.testing.assert_allclose(list(coefficients(project.model()).values()), least_squares(rows), rtol=1e-4)


def test_services_start_in_any_order_and_run_again_with_other_variables(project):
    settings = {"agents": 2, "graph": "line", "method": "auto"}
    project.compose("up", "--detach", "--no-build", "agent", **settings)
    project.compose("up", "--detach", "--no-build", **settings)
    assert project.exit_statuses("coordinator") == [0]
    assert project.exit_statuses("agent") == [0] * 2
    assert_is_centralized_fit(project.model())

    settings |= {"agents": 3, "flags": "--drop lpi --drop idp"}
    project.compose("up", "--detach", "--no-build", "coordinator", **settings)
    assert project.up(**settings) == 0
    assert coefficients(project.model("peerfit-run-2")).keys() == centralized_fit().keys() - {"lpi", "idp"}
