"""Sites behind NATs, firewalls, proxies and slow links."""

import time
from pathlib import Path

import pytest

from tests.harness import ENDLESS, least_squares, result_of, write_rows
from tests.networks.network import COORDINATOR, relayed_links

pytestmark = pytest.mark.namespaces

# Unpreconditioned, so that the model still moves at the last iteration and a wrong replay would show.
LONG = ("--method", "adolf-edge", "--precondition", "none", "--tol", 0, "--max-iterations", 1500)


def assert_optimal(coordinator, network, names="abc"):
    expected = least_squares(*(network.rows[name] for name in names))
    assert list(coordinator.summary()["coef"].values()) == pytest.approx(expected, rel=1e-5)


def test_homes_behind_nats_get_an_open_networks_bits_through_restarts(network):
    calm = network.coordinate(*LONG)
    agents = [network.agent(network.centre, name, "--state", f"open-{name}") for name in "abc"]
    expected = result_of(calm.summary(3))
    assert not any("relay" in agent.wait(3).stderr for agent in agents)

    homes = {name: network.host_behind_nat() for name in "abc"}
    flags = (*LONG, "--lost-after", 8)
    coordinator = network.coordinate(*flags)
    agents = [network.agent(home, name, "--listen", 7701) for name, home in homes.items()]
    assert relayed_links(coordinator.reaches(20)) == {"ab", "ac", "bc"}
    coordinator.kill()
    agents[1].kill()
    agents[1] = network.agent(homes["b"], "b", "--listen", 7701)
    agents[1].says("Waiting for the coordinator")
    time.sleep(10)  # relayed links pause for longer than --lost-after, and nobody gives up
    assert result_of(network.coordinate(*flags).summary(3)) == expected


def test_only_links_that_cannot_be_direct_are_relayed_and_only_for_so_long(network):
    hosts = {name: network.host() for name in "abc"}
    hosts["a"].drop_incoming()
    hosts["b"].drop_incoming()
    coordinator = network.coordinate(*ENDLESS)
    for name, host in hosts.items():
        network.agent(host, name)
    coordinator.reaches(5)
    coordinator.shows(lambda snapshot: relayed_links(snapshot) == {"ab"}, "one relayed link")
    hosts["b"].open_firewall()
    coordinator.reaches(coordinator.shows(lambda snapshot: not relayed_links(snapshot), "none")["iteration"] + 5)


@pytest.mark.parametrize("refuser", ["the coordinator", "agent b"])
def test_without_the_relay_an_unreachable_pair_is_named_with_its_cure(network, refuser):
    flag = ["--no-relay"] * (refuser == "the coordinator")
    coordinator = network.coordinate("--agents", 2, "--graph", "line", "--lost-after", 3, *flag)
    network.agent(network.host_behind_nat(), "a")
    network.agent(network.host_behind_nat(), "b", env={"PEERFIT_NO_RELAY": "0" if flag else "1"})
    error = coordinator.summary(4)["error"]
    assert all(words in error for words in ("Agents a (", "and b (", "--listen", f"--no-relay on {refuser}."))


def test_a_site_gets_out_through_a_proxy_and_a_dead_proxy_does_not_break_a_lan(network):
    coordinator = network.coordinate()
    gateway, site = network.host(), network.host()
    gateway.start("python", Path(__file__).with_name("connect_proxy.py"), 3128, "ann:p@ss").says("listening")
    site.drop_incoming()
    site.filter("output", "tcp dport != 3128 reject")
    outside = ("--join", "coordinator.test")
    stranger = network.agent(site, "d", *outside, "--wait", 1, env={"HTTPS_PROXY": "http://ann:wrong@10.9.0.2:3128"})
    network.agent(site, "a", *outside, env={"HTTPS_PROXY": "http://ann:p%40ss@10.9.0.2:3128"})
    dead = dict.fromkeys(("HTTPS_PROXY", "https_proxy", "http_proxy", "grpc_proxy"), "http://127.0.0.1:1")
    assert "407" in stranger.wait(4).stderr
    assert "wrong" not in stranger.stderr
    for name in "bc":
        network.agent(network.host(), name, env=dead)
    assert_optimal(coordinator, network)


@pytest.mark.parametrize("relayed", [False, True])
def test_a_message_that_outlasts_the_keepalive_gets_through(network, relayed):
    columns = [f"x{number}" for number in range(400)]
    coordinator = network.coordinate("--agents", 2, "--graph", "line", "--precondition", "full")
    hosts = [network.host_behind_nat() if relayed else network.host() for _ in "ab"]
    for name, host in zip("ab", hosts, strict=True):
        write_rows(network.folder / f"{name}.csv", 500, ord(name) % 2, columns)
        host.limit_rate("400kbit")
        network.agent(host, name)
    coordinator.shows(lambda snapshot: snapshot["bytes"] > 600_000, "a matrix to set out, which takes over 12 s")
    watched_until = time.monotonic() + 12
    while time.monotonic() < watched_until:
        [link] = coordinator.snapshot()["links"]
        assert (link["down"], link["relayed"]) == (False, relayed)
        time.sleep(0.05)
    for host in hosts:
        host.limit_rate("1gbit")
    assert coordinator.summary()["rows"] == 1000


def test_the_printed_command_works_with_no_default_route_and_one_host_name(network):
    network.centre.run("ip link add docker0 type veth peer name veth0", "ip address add 10.1.0.1/24 dev docker0")
    network.centre.run("ip link set docker0 up", "ip link set veth0 up")
    coordinator = network.coordinate()
    assert network.join[1] == f"{COORDINATOR}:7700"
    for name in "abc":
        network.agent(network.host(), name, named=False)
    assert_optimal(coordinator, network)
    assert list(coordinator.summary()["agent_scores"]) == ["raspberrypi", "raspberrypi-2", "raspberrypi-3"]


def test_link_local_addresses_are_enough_whatever_each_interface_is_called(network):
    coordinator = network.coordinate("--no-relay")
    for name in "abc":
        host = network.host(interface=f"{name}0")
        host.run(f"ip -4 address flush dev {name}0")
        network.agent(host, name, "--join", f"[fe80::1%{name}0]")
    assert_optimal(coordinator, network)
