"""Reads the JSON records of a state folder back into their types."""

from pathlib import Path
from typing import TypeVar

from peerfit.comm.serialization import structure
from peerfit.storage import damaged, read_record

T = TypeVar("T")


def load_record(path: Path, version: int, kind: type[T]) -> T | None:
    """The record at `path`, of this version or an earlier one, or None if there is no such file."""
    content = read_record(path, version)
    try:
        return None if content is None else structure(kind, content)
    except ValueError:
        raise damaged(path) from None
