"""HOST:PORT addresses, as users write them and as peers reach them."""

import fcntl
import ipaddress
import socket
import struct
from pathlib import Path
from typing import NamedTuple

from peerfit.errors import InputError

_SIOCGIFADDR = 0x8915
COORDINATOR_PORT = 7700
EVERY_INTERFACE = "[::]"  # gRPC binds both IPv6 and IPv4 for it, or IPv4 alone where there is no IPv6


class Address(NamedTuple):
    host: str  # an IPv6 address keeps its brackets
    port: int

    @classmethod
    def parse(cls, text: str, flag: str, *, host: str | None = None, port: int | None = None) -> "Address":
        """Read HOST:PORT. Either part may be left out if a default is given for it."""
        if text.isdecimal():
            given_host, given_port = "", text
        elif ":" not in text or text.endswith("]"):
            given_host, given_port = text, ""
        else:
            given_host, _, given_port = text.rpartition(":")
        host, digits = given_host or host, given_port or str(port)
        if not host or not digits.isdecimal() or int(digits) > 65535 or (":" in host and host[0] != "["):
            raise InputError(f"{flag} must be HOST:PORT, with an IPv6 host in brackets, not {text!r}.")
        return cls(host, int(digits))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def bare_host(self) -> str:
        return self.host.strip("[]")

    @property
    def is_wildcard(self) -> bool:
        return self.bare_host in ("::", "0.0.0.0")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.bare_host).is_loopback
        except ValueError:
            return self.host == "localhost"


def own_host_towards(peer: Address) -> str:
    """This machine's address on its route to `peer`. Connecting a datagram socket sends nothing."""
    # A name often has both kinds of address, and IPv4 is the one that every device on a LAN can route to.
    family, kind, _, _, target = min(socket.getaddrinfo(peer.bare_host, peer.port, type=socket.SOCK_DGRAM))
    with socket.socket(family, kind) as probe:
        probe.connect(target)
        host: str = probe.getsockname()[0]
    return f"[{host}]" if family == socket.AF_INET6 else host


def own_host() -> str:
    """A guess at how devices reach this machine: its address on Linux's default route, or else its name."""
    try:
        routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()]
        interface = next(route[0] for route in routes if route[1] == "00000000")
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            return socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack("256s", interface.encode()))[20:24])
    except (OSError, StopIteration):
        return socket.gethostname()
