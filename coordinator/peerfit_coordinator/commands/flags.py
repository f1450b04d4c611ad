"""Flags that several commands share. A job's flags are made from the fields of `Job`."""

import contextlib
import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import click

from peerfit.errors import InputError
from peerfit.job import Job
from peerfit.settings import Setting, flag

Command = TypeVar("Command", bound=Callable[..., Any])


def job_flags(*names: str) -> Callable[[Command], Command]:
    """Add a flag for each named field of `Job`, or for all. A flag that is not given arrives as None."""

    def decorate(command: Command) -> Command:
        for declared in reversed(fields(Job)):
            if not names or declared.name in names:
                command = _option(declared.name, declared.metadata["setting"], declared.default)(command)
        return command

    return decorate


def given_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """The job's settings that were given, out of a command's arguments."""
    settings = {
        declared.name: values[declared.name] for declared in fields(Job) if values.get(declared.name) is not None
    }
    if "constants" in settings:
        settings["constants"] = dict(map(_constant, settings["constants"].split(",")))
    return settings


def make_job(values: Mapping[str, Any]) -> Job:
    return Job(**given_settings(values))


def _option(name: str, setting: Setting, default: object) -> Callable[[Command], Command]:
    if setting.kind is bool:
        return click.option(flag(name), is_flag=True, default=None, help=setting.help)
    shown = f"  [default: {default}]" if isinstance(default, str | int | float) else ""
    metavar = setting.metavar or "|".join(setting.choices) or {int: "N", float: "X"}.get(setting.kind)
    kind = setting.kind if setting.kind in (int, float) else str
    return click.option(flag(name), type=kind, metavar=metavar, help=setting.help + shown)


def _constant(pair: str) -> tuple[str, Any]:
    name, _, text = pair.partition("=")
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError):
            return name.strip(), parse(text.lower())
    raise InputError(f"--constants takes NAME=VALUE pairs, each value a number, true or false, not {pair!r}.")
