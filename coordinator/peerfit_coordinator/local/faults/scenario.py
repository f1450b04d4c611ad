"""Scenario files: which faults strike whom, at which round, and for how long. docs/faults.md has the format."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from peerfit.config.settings import did_you_mean
from peerfit.config.toml_file import read_toml
from peerfit.errors import InputError
from peerfit_coordinator.membership.topology import Edge, Topology, edge

VERSION = 1
AGENT_KINDS = ("freeze", "kill")
KINDS = ("latency", "bandwidth", "reset", "blackhole", "partition", *AGENT_KINDS)
_MOST_TIMES = 10_000
_NEEDS = {"latency": ("delay_ms", "jitter_ms"), "bandwidth": ("kbit_per_second",), "partition": ("agents", "pick")}


@dataclass(frozen=True)
class Fault:
    kind: str
    agents: tuple[str, ...] = ()  # with no links either, all of them
    links: tuple[Edge, ...] = ()
    pick: int = 0  # strike only this many of them, drawn anew each time
    round: int = 0
    every: int = 1
    times: int = 1
    seconds: float | None = None  # by default, for ever; but a killed agent is restarted at once
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    kbit_per_second: float = 0.0

    def rounds(self) -> range:
        return range(self.round, self.round + self.every * self.times, self.every)


class Scenario(NamedTuple):
    seed: int
    faults: tuple[Fault, ...]


def read_scenario(path: Path, topology: Topology) -> Scenario:
    keys = read_toml(path, VERSION)
    seed, tables = keys.pop("seed", 0), keys.pop("fault", None)
    if keys or type(seed) is not int or not isinstance(tables, list) or not tables:
        raise InputError(f"{path} must hold [[fault]] tables, and otherwise only a whole-number `seed` and `version`.")
    faults = []
    for number, table in enumerate(tables, 1):
        try:
            faults.append(_fault(table, topology))
        except InputError as error:
            raise InputError(f"{path}, fault {number}: {error}") from None
    return Scenario(seed, tuple(faults))


def _fault(table: Any, topology: Topology) -> Fault:
    kind = table.get("kind") if isinstance(table, dict) else None
    if kind not in KINDS:
        raise InputError(f"`kind` must be one of {', '.join(KINDS)}.{did_you_mean(str(kind), KINDS)}")
    known = {declared.name: declared.type for declared in fields(Fault)}
    for key, value in table.items():
        if key not in known:
            raise InputError(f"there is no key {key!r}.{did_you_mean(key, known)}")
        if key not in ("kind", "agents", "links"):
            _check_number(key, value, whole=known[key] is int)
    if kind in _NEEDS and not any(table.get(key) for key in _NEEDS[kind]):
        raise InputError(f"a {kind} fault needs {' or '.join(f'`{key}`' for key in _NEEDS[kind])}.")
    if "links" in table and kind in (*AGENT_KINDS, "partition"):
        raise InputError(f"a {kind} fault takes `agents`, not `links`.")
    for key in ("delay_ms", "jitter_ms", "kbit_per_second"):
        if key in table and key not in _NEEDS.get(kind, ()):
            raise InputError(f"`{key}` does not apply to a {kind} fault.")
    agents = _agents(table.get("agents", []), topology)
    return Fault(**{**table, "agents": agents, "links": _links(table.get("links", []), topology)})


def _check_number(key: str, value: Any, *, whole: bool) -> None:
    least = 1 if key in ("every", "times") else 0
    most = {"times": _MOST_TIMES, "seconds": math.inf}.get(key, 1e9)
    if type(value) not in ((int,) if whole else (int, float)) or not least <= value <= most:
        raise InputError(f"`{key}` must be a {'whole ' * whole}number from {least} to {most:,.0f}, not {value!r}.")


def _agents(listed: Any, topology: Topology) -> tuple[str, ...]:
    if not isinstance(listed, list) or not set(map(str, listed)) <= set(topology.names):
        raise InputError(f"agents must be a list of numbers from 0 to {len(topology.names) - 1}, not {listed!r}.")
    return tuple(map(str, listed))


def _links(listed: Any, topology: Topology) -> tuple[Edge, ...]:
    if not isinstance(listed, list) or not all(isinstance(ends, list) and len(ends) == 2 for ends in listed):
        raise InputError(f"`links` must be a list of pairs, such as [[0, 1]], not {listed!r}.")
    links = tuple(edge(*_agents(ends, topology)) for ends in listed)
    for one, other in set(links) - set(topology.edges):
        raise InputError(f"the graph has no link between agents {one} and {other}.")
    return links
