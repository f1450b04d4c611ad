"""Reads the TOML files that users write by hand: jobs and fault scenarios."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from peerfit.errors import InputError


def read_toml(path: Path, version: int) -> dict[str, Any]:
    """The file's keys. Its own `version` key is optional, and 1 if absent."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        keys = tomllib.loads("\n".join(content.decode("utf-16" if is_utf16 else "utf-8-sig").splitlines()))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mind that text needs straight quotes.") from None
    if str(found := keys.pop("version", 1)) != str(version):
        raise InputError(f"{path} has version {found!r}, and this peerfit reads version {version}.")
    return keys
