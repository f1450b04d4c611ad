"""Flags that several commands share. A job's flags are made from the fields of `Job`."""

import contextlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from peerfit.config.job import Job
from peerfit.config.settings import Setting, flag
from peerfit.errors import InputError
from peerfit.logs import FORMATS
from peerfit.runtime import jobs

Command = TypeVar("Command", bound=Callable[..., Any])


def job_flags(*names: str) -> Callable[[Command], Command]:
    """Add a flag for each named field of `Job`, or for all. A flag that is not given arrives as None."""

    chosen = [declared for declared in fields(Job) if not names or declared.name in names]
    options: list[Any] = [_option(field.name, field.metadata["setting"], field.default) for field in chosen]
    return lambda command: _apply(options, command)


def given_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """The job's settings that were given, out of a command's arguments."""
    settings = {
        declared.name: values[declared.name] for declared in fields(Job) if values.get(declared.name) is not None
    }
    if "constants" in settings:
        settings["constants"] = dict(map(_constant, settings["constants"].split(",")))
    return settings


def make_job(values: Mapping[str, Any]) -> Job:
    return jobs.make_job(given_settings(values))


def _option(name: str, setting: Setting, default: object) -> Callable[[Command], Command]:
    if setting.kind is bool:
        return click.option(flag(name), is_flag=True, default=None, help=setting.help)
    shown = f"  [default: {default}]" if isinstance(default, str | int | float) else ""
    metavar = (
        setting.metavar or "|".join(jobs.CHOICES.get(name, setting.choices)) or {int: "N", float: "X"}.get(setting.kind)
    )
    kind = setting.kind if setting.kind in (int, float) else str
    return click.option(flag(name), type=kind, metavar=metavar, help=setting.help + shown)


def _constant(pair: str) -> tuple[str, Any]:
    name, _, text = pair.partition("=")
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError):
            return name.strip(), parse(text.lower())
    raise InputError(f"--constants takes NAME=VALUE pairs, each value a number, true or false, not {pair!r}.")


def view_flags(command: Command) -> Command:
    """Add the flags that say how a run is shown and where it is kept."""
    options = (
        click.option("--out", type=Path, metavar="DIR", help="Where results go.  [default: a new folder, NAME-run]"),
        click.option("--overwrite", is_flag=True, help="Replace the results in an existing --out."),
        click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
        click.option(
            "--dashboard", metavar="[HOST:]PORT", help="Serve the live page and /metrics; on loopback by default."
        ),
        click.option(
            "--log-format", type=click.Choice(FORMATS), default="text", help="Logs for people, or JSON lines."
        ),
    )
    return _apply(options, command)


def local_flags(command: Command) -> Command:
    """Add the flags of a run on this machine."""
    options = (
        click.option(
            "--runtime",
            type=click.Choice(["grpc", "sim"]),
            default="grpc",
            help="grpc: a process for each agent, on real sockets. sim: all in this process, with the same result.",
        ),
        click.option("--faults", type=Path, metavar="FILE", help="Inject the faults of a TOML scenario."),
        click.option("--resume", is_flag=True, help="Continue the interrupted run in --out."),
        click.option("--insecure", is_flag=True, help="Use plaintext, which lets this machine's other users in."),
    )
    return _apply(options, command)


def _apply(options: Sequence[Callable[[Command], Command]], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command
