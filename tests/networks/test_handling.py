"""Devices as people treat them: copied, reinstalled, revoked, updated and hung up on."""

import shutil
import signal

import pytest

from tests.harness import ENDLESS, is_running, least_squares, wait_until, write_rows

pytestmark = pytest.mark.namespaces

SLOW = ("--method", "adolf-edge", "--precondition", "diagonal", "--tol", 1e-9)
FORKING = """
import multiprocessing, os, time
import numpy as np

class Forking:
    def __init__(self, data):
        self.x0, self.calls = np.zeros(2), 0
        self.worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(200,))
        self.worker.start()
        print("worker", self.worker.pid, flush=True)

    def gradient(self, x):
        self.calls += 1
        if self.calls < 20:
            with multiprocessing.get_context("fork").Pool(2) as pool:
                pool.map(abs, range(4))
        return x - 1
"""


def start(network, *flags, named=True, agent_flags=()):
    """A run under way, which the slow link of host c keeps from ending soon. Default names go to a, b and c in turn."""
    coordinator, hosts, agents = network.coordinate(*flags), {}, {}
    for name in "abc":
        hosts[name] = network.host()
        hosts[name].limit_rate("200kbit" if name == "c" else "1gbit")
        agents[name] = network.agent(hosts[name], name, *agent_flags, named=named)
        if not named:
            agents[name].says("listening")
    coordinator.reaches(5)
    return coordinator, hosts, agents


def assert_fits(summary, network, names):
    expected = least_squares(*(network.rows[name] for name in names))
    assert list(summary["coef"].values()) == pytest.approx(expected, rel=1e-5)


def test_a_copy_made_in_mid_run_is_refused_and_a_hang_up_is_survived(network):
    coordinator, _, agents = start(network, *ENDLESS)
    agents["a"].send(signal.SIGHUP).says("terminal has closed")
    wait_until((network.folder / "a/checkpoint-b").exists, "checkpoints")
    shutil.copytree(network.folder / "a", network.folder / "copy", ignore=shutil.ignore_patterns(".*"))
    copy = network.agent(network.host(), "a", "--state", "copy")
    assert "same key as agent a" in copy.wait(2).stderr.splitlines()[-1]
    coordinator.says("same key as agent a")
    assert coordinator.reaches(coordinator.snapshot()["iteration"] + 50)["epoch"] == 0
    assert "back after a restart" not in coordinator.stderr


def test_a_device_that_is_unplugged_and_reinstalled_gets_its_own_place_back(network):
    coordinator, hosts, agents = start(network, *SLOW, named=False)
    hosts["b"].run("ip link set eth0 down")  # so its connections still look open
    agents["b"].kill()
    shutil.rmtree(network.folder / "b")
    network.agent(network.host(), "b", named=False).says("Agent raspberrypi-2 is listening")
    hosts["c"].limit_rate("1gbit")
    summary = coordinator.summary()
    assert (summary["agents"], summary["missing"]) == (3, [])
    assert_fits(summary, network, "abc")


def test_a_revoked_device_stays_out_and_the_others_carry_on(network):
    coordinator, hosts, agents = start(network, *SLOW, agent_flags=["--stay"])
    agents["c"].send(signal.SIGSTOP)
    network.centre.peerfit("revoke", "c", "--state", "coordinator").wait()
    summary = coordinator.summary()
    assert summary["missing"] == ["c"]
    assert_fits(summary, network, "ab")
    agents["c"].kill()

    old_join, coordinator = network.join, network.coordinate()
    new_join, network.join = network.join, old_join
    returning, disguised = network.agent(hosts["c"], "c"), network.agent(hosts["c"], "d")
    assert "revoked" in returning.wait(2).stderr
    assert "token was replaced" in disguised.wait(2).stderr
    network.join = new_join
    network.agent(network.host(), "d")
    assert_fits(coordinator.summary(), network, "abd")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_result_is_not_collected_as_new_once_a_site_has_other_rows(network, restarts):
    coordinator, hosts, agents = start(network, *SLOW)
    coordinator.send(signal.SIGHUP).wait(3)
    hosts["c"].limit_rate("1gbit")
    for agent in agents.values():
        agent.says("Finished")
    network.rows["a"] = write_rows(network.folder / "a.csv", 90, seed=5)
    if restarts:
        agents["a"].kill()
        network.agent(hosts["a"], "a")
    summary = network.coordinate(*SLOW).summary()
    assert_fits(summary, network, "abc")
    assert any("Agent a has new data" in notice for notice in summary["notices"])


def test_an_objective_may_fork_and_leaves_no_process_behind(network):
    (network.folder / "forking.py").write_text(FORKING)
    coordinator = network.centre.peerfit("coordinate", "--agents", 2, "--graph", "line", *ENDLESS)
    network.join = coordinator.join_flags()
    assert "no loss" in coordinator.stderr
    agents = [network.agent(network.centre, name, "--objective", "forking:Forking") for name in "ab"]
    coordinator.reaches(30)
    workers = [agent.says(r"worker (\d+)")[1] for agent in agents]
    assert all(map(is_running, workers))
    agents[0].kill()
    agents[1].send(signal.SIGTERM).wait()
    wait_until(lambda: not any(map(is_running, workers)), "the workers to end")


def test_a_frozen_agent_is_found_though_its_host_still_answers(network):
    coordinator, _, agents = start(network, *ENDLESS, "--lost-after", 1)
    agents["b"].send(signal.SIGSTOP)
    assert coordinator.summary(4)["missing"] == ["b"]
