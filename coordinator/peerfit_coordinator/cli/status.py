"""`peerfit status`: the dashboard's picture, in a terminal."""

import http.client
import json
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

import click

from peerfit.data.names import counted
from peerfit.errors import AgentError, InputError
from peerfit_coordinator.monitor.console import print_line, print_table
from peerfit_coordinator.monitor.dashboard import SNAPSHOT_PATH
from peerfit_coordinator.monitor.monitor import SNAPSHOT_VERSION
from peerfit_coordinator.monitor.wording import delay, duration, listing, size

_DEFAULT_HOST, _DEFAULT_PORT = "127.0.0.1", 8080
_TIMEOUT = 10  # seconds
_MOST_BYTES = 64 * 2**20
_MOST_AGENTS, _MOST_LINKS, _MOST_EVENTS = 24, 5, 8
_WORST_FIRST = {"lost": 0, "silent": 1, "slow": 2, "waiting": 3}


@click.command("status")
@click.argument("address", default=f"{_DEFAULT_HOST}:{_DEFAULT_PORT}")
@click.option("--json", "as_json", is_flag=True, help="Print the whole picture as one JSON object.")
def command(address: str, as_json: bool) -> None:
    """Show how a running job is doing.

    ADDRESS is the run's dashboard: a port, HOST:PORT or its URL. The default is 127.0.0.1:8080.
    """
    snapshot = _fetch(address)
    if as_json:
        click.echo(json.dumps(snapshot))
        return
    _print_overview(snapshot)
    _print_agents(snapshot["agents"])
    _print_links(snapshot["links"])
    if events := snapshot["events"][-_MOST_EVENTS:]:
        rows = [[f"{event['seconds']:.1f} s", event["kind"], event["text"]] for event in events]
        print_table(["at", "event", ""], rows, text_columns=(1, 2))


def _fetch(address: str) -> dict[str, Any]:
    """http.client, unlike urllib, heeds no proxy variable and follows no redirect."""
    try:
        location = f":{address}" if address.isdigit() else address
        url = urlsplit(location if "://" in location else f"http://{location}")
        if url.scheme != "http":
            raise ValueError(url.scheme)
        host, port = url.hostname or _DEFAULT_HOST, url.port or _DEFAULT_PORT
        connection = http.client.HTTPConnection(host, port, timeout=_TIMEOUT)
    except (ValueError, http.client.InvalidURL):
        raise InputError(f"{address!r} is not a dashboard's address; give a port, HOST:PORT or an http URL.") from None
    try:
        with closing(connection):
            connection.request("GET", SNAPSHOT_PATH)
            response = connection.getresponse()
            if response.status == http.client.FORBIDDEN:
                raise InputError(f"The server at {address!r} refused the request; address it as 127.0.0.1:{port}.")
            snapshot = json.loads(response.read(_MOST_BYTES))
    except InputError:
        raise
    except OSError as error:
        raise AgentError(
            f"No dashboard answers at {address!r} ({error.strerror or error}); "
            f"check that the run is still going and was started with --dashboard {port}."
        ) from None
    except (ValueError, http.client.HTTPException):
        snapshot = None
    if not isinstance(snapshot, dict) or not isinstance(snapshot.get("version"), int) or "headline" not in snapshot:
        raise InputError(f"What answers at {address!r} is not a peerfit dashboard; give the run's --dashboard port.")
    if snapshot["version"] > SNAPSHOT_VERSION:
        raise InputError(f"The dashboard at {address!r} belongs to a newer peerfit; upgrade this one to read it.")
    return snapshot


def _print_overview(snapshot: Mapping[str, Any]) -> None:
    rates, states = snapshot["per_second"], Counter(agent["state"] for agent in snapshot["agents"])
    facts = {
        "run": f"{snapshot['method']}, {duration(snapshot['seconds'])} so far, trend: {snapshot['trend']}",
        "agents": ", ".join(f"{number} {state}" for state, number in states.most_common()) or "none yet",
        "disagreement": _number(snapshot["disagreement"], ".1e") or "not known",
        "traffic": f"{counted(snapshot['exchanges'], 'exchange')}, {counted(snapshot['messages'], 'message')}, "
        + size(snapshot["bytes"]),
        "throughput": f"{rates['exchanges']:,.1f} exchanges/s, {size(rates['bytes'])}/s",
    }
    print_line(snapshot["headline"], "bold")
    print_line()
    for label, fact in facts.items():
        print_line(f"{label:14}{fact}")
    print_line()


def _print_agents(agents: list[dict[str, Any]]) -> None:
    shown = sorted(agents, key=lambda agent: _WORST_FIRST.get(agent["state"], len(_WORST_FIRST)))[:_MOST_AGENTS]
    rows = [
        [
            agent["name"],
            agent["state"],
            _number(agent["iteration"], ","),
            _number(agent["step"], ".3g"),
            _number(agent["busy"], ".0%"),
            listing(agent["waiting_for"]),
        ]
        for agent in shown
    ]
    if rows:
        note = f"{len(shown)} of {len(agents)} agents, those in trouble first; --json has them all."
        header = ["agent", "state", "iteration", "step", "busy", "waiting for"]
        print_table(header, rows, note if len(shown) < len(agents) else "", text_columns=(0, 1, 5))


def _print_links(links: list[dict[str, Any]]) -> None:
    known = [link for link in links if link["down"] or link["latency"] is not None]
    worst = sorted(known, key=lambda link: (not link["down"], -(link["latency"] or 0)))[:_MOST_LINKS]
    if worst:
        rows = [[listing(link["ends"]), "down" if link["down"] else delay(link["latency"])] for link in worst]
        print_table(["slowest links", "round trip"], rows)


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
