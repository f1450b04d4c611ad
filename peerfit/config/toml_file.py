"""Reads the TOML files that users write by hand: jobs and fault scenarios."""

import tomllib
from pathlib import Path
from typing import Any

from peerfit.errors import InputError
from peerfit.storage import read_text


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """The file's keys. Its own `version` key is optional, and 1 if absent."""
    try:
        keys = tomllib.loads("\n".join(read_text(path).splitlines()))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Text values need straight quotes, as in loss = "squared".'
        ) from None
    if str(found := keys.pop("version", 1)) != str(version):
        raise InputError(f"{path} has version {found!r}, and this peerfit reads version {version}.")
    return keys
