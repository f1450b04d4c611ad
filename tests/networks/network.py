"""Hosts in network namespaces. The test's own thread runs in the coordinator's, so it can reach the dashboard."""

import contextlib
import ctypes
import secrets
import subprocess
from pathlib import Path

from tests.harness import Shell, write_rows

COORDINATOR = "10.9.0.1"
JOB = ("--loss", "squared", "--target", "y", "--agents", 3, "--graph", "ring", "--json", "--dashboard", 0)
_CLONE_NEWNET = 0x40000000


class Host(Shell):
    """A machine called raspberrypi, as they all are."""

    def __init__(self, folder, namespace):
        rename = ("unshare", "--uts", "sh", "-c", 'hostname raspberrypi && exec "$@"', "-")
        super().__init__(folder, ("ip", "netns", "exec", namespace, *rename))
        self.namespace = namespace

    def run(self, *commands):
        script = "\n".join(commands)
        done = subprocess.run(
            ["ip", "netns", "exec", self.namespace, "sh", "-ec", script], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr

    def filter(self, hook, *rules):
        self.run(
            "nft add table inet firewall",
            f"nft 'add chain inet firewall {hook} {{type filter hook {hook} priority 0;}}'",
        )
        self.run(*(f"nft add rule inet firewall {hook} {rule}" for rule in rules))

    def drop_incoming(self):
        self.filter("input", "iif lo accept", "ct state established,related accept", "drop")

    def limit_rate(self, rate):
        """Of what it sends. The queue is long, as on a home router."""
        self.run(f"tc qdisc replace dev eth0 root tbf rate {rate} burst 16kb latency 10s")

    def open_firewall(self):
        self.run("nft delete table inet firewall")


class Network(contextlib.ExitStack):
    """One LAN, with no default route. All hosts share one folder, which holds a.csv to d.csv."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.rows = {name: write_rows(folder / f"{name}.csv", 30 + 10 * seed, seed) for seed, name in enumerate("abcd")}
        self._plugged = 0

    def build(self):
        self._switch = self._unplugged_host()
        self._switch.run("ip link add lan type bridge", "ip link set lan up")
        self.centre = self.host()
        self.enter_context(_inside(self.centre.namespace))
        return self

    def host(self, interface="eth0"):
        """The first has the address 10.9.0.1, and so on. Each also has fe80::1, and so on."""
        host = self._unplugged_host()
        self._plugged = number = self._plugged + 1
        host.run(
            f"ip link add name {interface} type veth peer name port{number} netns {self._switch.namespace}",
            f"ip link set dev {interface} addrgenmode none",
            f"ip address add 10.9.0.{number}/24 dev {interface}",
            f"ip address add fe80::{number}/64 dev {interface} nodad",
            f"ip link set dev {interface} up",
        )
        self._switch.run(f"ip link set port{number} master lan up")
        return host

    def host_behind_nat(self):
        """Every home has the same private addresses, so a neighbour's address leads back to the dialler itself."""
        router, host = self.host(), self._unplugged_host()
        router.run(
            f"ip link add home type veth peer name eth0 netns {host.namespace}",
            "ip address add 192.168.1.1/24 dev home",
            "ip link set home up",
            "echo 1 >/proc/sys/net/ipv4/ip_forward",
            "nft 'add table nat; add chain nat out {type nat hook postrouting priority 100;}'",
            "nft add rule nat out oifname eth0 masquerade",
        )
        host.run(
            "ip address add 192.168.1.2/24 dev eth0", "ip link set eth0 up", "ip route add default via 192.168.1.1"
        )
        return host

    def coordinate(self, *flags):
        coordinator = self.centre.peerfit("coordinate", *JOB, "--state", "coordinator", *flags)
        self.join = coordinator.join_flags()
        return coordinator

    def agent(self, host, name, *flags, named=True, env=None):
        own = ("--data", f"{name}.csv", "--state", name, *("--name", name) * named)
        return host.agent(*self.join, *own, "--checkpoint-every", 0.2, *flags, env=env)

    def _unplugged_host(self):
        host = Host(self.folder, f"peerfit-test-{secrets.token_hex(4)}")
        subprocess.run(["ip", "netns", "add", host.namespace], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", host.namespace], check=True)
        self.callback(host.close)
        host.run("ip link set lo up")
        return host


def relayed_links(snapshot):
    return {"".join(link["ends"]) for link in snapshot["links"] if link["relayed"]}


@contextlib.contextmanager
def _inside(namespace):
    with Path("/proc/thread-self/ns/net").open() as own, Path("/run/netns", namespace).open() as other:
        _enter_namespace(other)
        try:
            yield
        finally:
            _enter_namespace(own)


def _enter_namespace(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns failed")
