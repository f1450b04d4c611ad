"""HOST:PORT addresses, as users write them and as peers reach them."""

import contextlib
import fcntl
import ipaddress
import re
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from peerfit.errors import InputError

_SIOCGIFFLAGS, _SIOCGIFADDR, _IFF_RUNNING = 0x8913, 0x8915, 0x40
_VIRTUAL_INTERFACES = ("docker", "br-", "virbr", "veth", "cni", "podman", "lxc", "lxd")
COORDINATOR_PORT = 7700
EVERY_INTERFACE = "[::]"  # gRPC binds both IPv6 and IPv4 for it, or IPv4 alone where there is no IPv6


class Address(NamedTuple):
    host: str  # an IPv6 address keeps its brackets, and its zone: [fe80::1%eth0]
    port: int

    @classmethod
    def parse(cls, text: str, flag: str, *, host: str | None = None, port: int | None = None) -> "Address":
        """Read HOST:PORT. Either part may be left out if a default is given for it."""
        text = text.strip()  # a file of variables that was saved on Windows leaves a carriage return
        if text.isdecimal():
            given_host, given_port = "", text
        elif ":" not in text or text.endswith("]"):
            given_host, given_port = text, ""
        else:
            given_host, _, given_port = text.rpartition(":")
        host, digits = given_host or host, given_port or str(port)
        if not host or not digits.isdecimal() or int(digits) > 65535 or (":" in host and host[0] != "["):
            raise InputError(f"{flag} must be HOST:PORT, with an IPv6 host in brackets, not {text!r}.")
        if not _is_host(host):
            raise InputError(
                f"{flag} has {host!r}, which is neither an IP address nor a host name. Check its spelling."
            )
        return cls(host, int(digits))

    @classmethod
    def of(cls, host: str, port: int) -> "Address":
        """From a host without brackets."""
        return cls(f"[{host}]" if ":" in host else host, port)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def bare_host(self) -> str:
        return self.host.strip("[]")

    @property
    def zone(self) -> str:
        """The interface of a link-local IPv6 address. It means something only on the machine that named it."""
        return self.bare_host.partition("%")[2]

    def in_zone(self, zone: str) -> "Address":
        """With that zone, or with none if it is empty. Only a link-local IPv6 address changes."""
        if not self.host.lower().startswith("[fe80:"):
            return self
        return self.of("%".join(filter(None, [self.bare_host.partition("%")[0], zone])), self.port)

    @property
    def is_wildcard(self) -> bool:
        return self.bare_host in ("::", "0.0.0.0")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.bare_host).is_loopback
        except ValueError:
            return self.host == "localhost"


def _is_host(host: str) -> bool:
    try:
        if host.startswith("[") or re.fullmatch(r"[0-9]*(\.[0-9]*)+", host):
            ipaddress.ip_address(host.strip("[]"))
            return True
        return bool(re.fullmatch(rb"[\w.-]+", host.encode("idna")))
    except ValueError:
        return False


def own_hosts() -> list[str]:
    """The hosts by which other machines may reach this one, the likeliest first.

    The machine's name is the last resort, because every Raspberry Pi has the same one.
    """
    routes = _table("/proc/net/route")
    default = next((route[0] for route in routes if route[1] == "00000000"), None)
    found = [
        (interface, ipaddress.ip_address(bytes.fromhex(digits)))
        for digits, *_, interface in _table("/proc/net/if_inet6")
    ]
    for _, interface in socket.if_nameindex():
        if answer := _ask_interface(interface, _SIOCGIFADDR):
            found.append((interface, ipaddress.ip_address(answer[20:24])))
    ranked = sorted(
        (
            name != default and name.startswith(_VIRTUAL_INTERFACES),
            ip.is_link_local,
            ip.version,
            name != default,
            name,
            ip,
        )
        for name, ip in found
        if not ip.is_loopback and _is_running(name)
    )
    return [Address.of(str(ip), 0).in_zone(name).host for *_, name, ip in ranked] or [socket.gethostname()]


def _is_running(interface: str) -> bool:
    answer = _ask_interface(interface, _SIOCGIFFLAGS)
    return answer is not None and bool(struct.unpack_from("H", answer, 16)[0] & _IFF_RUNNING)


def _ask_interface(interface: str, request: int) -> bytes | None:
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return fcntl.ioctl(probe, request, struct.pack("256s", interface.encode()))
    return None


def _table(path: str) -> list[list[str]]:
    try:
        return [line.split() for line in Path(path).read_text().splitlines()]
    except OSError:  # not Linux, or no IPv6
        return []
