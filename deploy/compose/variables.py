"""Under Compose, the flag --max-iterations is the variable PEERFIT_MAX_ITERATIONS. This translates both ways."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import fields

import click

from peerfit.config.job import Job
from peerfit.errors import InputError
from peerfit.runtime.jobs import CHOICES
from peerfit_coordinator.cli import coordinate

_SETTINGS = {declared.name: declared.metadata["setting"] for declared in fields(Job)}
OPTIONS = {
    option.opts[0]: option
    for option in coordinate.command.params
    if isinstance(option, click.Option) and option.name in (*_SETTINGS, "resume", "log_format")
}
_YES, _NO = ("1", "true", "yes", "on"), ("0", "false", "no", "off")

# A flag, and the word after it. A flag right after a quote is the user's own text.
_ADVICE = re.compile(r"""(?<![\w'"-])(--[a-z][a-z0-9-]*)(?: (?!--)('[^']*'|"[^"]*"|[^\s;]*[^\s;.,:)]))?""")
_CLAUSE_END = re.compile(r"[.,;:)]|$| --| (?:and|or) ")


def variable(flag: str) -> str:
    return "PEERFIT_" + flag.removeprefix("--").replace("-", "_").upper()


def flags_from(environment: Mapping[str, str]) -> list[str]:
    """The flags that the variables stand for, and then those in PEERFIT_FLAGS. An empty variable counts as unset."""
    flags = []
    for flag, option in OPTIONS.items():
        value = environment.get(variable(flag), "")
        if not option.is_flag:
            flags += [f"{flag}={value}"] if value else []
        elif value.lower() in _YES:
            flags.append(flag)
        elif value and value.lower() not in _NO:
            raise InputError(f"{variable(flag)} must be 1 or 0, not {value!r}.")
    try:
        return flags + shlex.split(environment.get("PEERFIT_FLAGS", ""))
    except ValueError as error:
        raise InputError(f"PEERFIT_FLAGS cannot be split into words as a shell would: {error}.") from None


def in_variables(message: str) -> str:
    """Reword advice for someone who sets variables: "with --drop a,b" becomes "with PEERFIT_DROP=a,b"."""

    def reword(found: re.Match[str]) -> str:
        flag, word = found[1], found[2]
        rest = found[0].removeprefix(flag)
        if flag not in OPTIONS:
            return flag + rest
        if OPTIONS[flag].is_flag:
            return f"{variable(flag)}=1{rest}"
        if word is not None and _is_value(OPTIONS[flag], word, message[found.end() :]):
            return f"{variable(flag)}={word}"
        return variable(flag) + rest

    return _ADVICE.sub(reword, message)


def _is_value(option: click.Option, word: str, after: str) -> bool:
    """Whether the word is the flag's value, or only the next word of the sentence, as in "--target takes a name"."""
    name = option.name or ""
    if name in _SETTINGS and _SETTINGS[name].kind in (int, float):
        return word[0].isdigit()
    if name in _SETTINGS and (choices := CHOICES.get(name, _SETTINGS[name].choices)):
        return set(word.split("|")) <= set(choices)
    if word.isalpha() and word.islower():
        return bool(_CLAUSE_END.match(after)) and word not in ("it", "them", "out", "too", "instead", "and", "or")
    return not word.startswith("(")
