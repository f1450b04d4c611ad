"""The host names that the dashboard answers to.

Any web page can point a DNS name of its own at this machine, and then read the dashboard through a visitor's browser
(DNS rebinding). Such a request carries that name in its Host header, so only names that the user knows are accepted.
"""

import ipaddress
import os
import socket
from contextlib import suppress
from urllib.parse import urlsplit

VARIABLE = "PEERFIT_DASHBOARD_HOSTS"
ADVICE = f"Use an IP address or localhost, or add the name to {VARIABLE} (comma-separated) where the run is started."


class AllowedHosts:
    def __init__(self, listening_on: str) -> None:
        own = socket.gethostname()
        listed = os.environ.get(VARIABLE, "").split(",")
        names = ("localhost", own, f"{own.partition('.')[0]}.local", listening_on, *listed)
        self._names = set(map(_host_of, names)) - {""}

    def __contains__(self, host_header: str) -> bool:
        host = _host_of(host_header)
        with suppress(ValueError):
            ipaddress.ip_address(host)
            return True  # an address cannot be rebound
        return host in self._names


def _host_of(authority: str) -> str:
    """The host of HOST[:PORT], in lower case and without a final dot. It is empty if that is malformed."""
    try:
        return (urlsplit(f"//{authority.strip()}").hostname or "").removesuffix(".")
    except ValueError:
        return ""
