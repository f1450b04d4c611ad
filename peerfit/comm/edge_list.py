"""Reading a graph from a file of edges.

A line holds two agents, by name or by number from 0, separated by spaces, a tab, a comma or a semicolon. `#` starts a
comment. The first line may be a header. Anything else is refused with its line number.
"""

import codecs
import csv
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from peerfit.config.settings import did_you_mean
from peerfit.errors import InputError

_HEADERS = ({"source", "target"}, {"from", "to"}, {"src", "dst"}, {"node1", "node2"}, {"u", "v"}, {"a", "b"})
_COMMENT = re.compile(r"(^|\s)#.*")


def read_edges(path: Path, size: int, names: Sequence[str] | None) -> list[tuple[int, int]]:
    by_name = {_composed(name): index for index, name in enumerate(names or ())}
    by_number = {str(index): index for index in range(size)}
    text = _composed(_text(path))
    lines = [(number, ends) for number, line in enumerate(text.splitlines(), 1) if (ends := _fields(line))]
    if lines and {end.lower() for end in lines[0][1]} in _HEADERS and not set(lines[0][1]) <= by_name.keys():
        del lines[0]
    # Names may themselves be numbers, so the whole file is read one way where it can be.
    words = {end for _, ends in lines for end in ends}
    known = by_number if words <= by_number.keys() and not words <= by_name.keys() else by_number | by_name

    edges = []
    for number, ends in lines:
        where = f"{path}, line {number}"
        if len(ends) != 2:
            raise InputError(f"{where}: an edge is two agents, such as '0 1', not {' '.join(ends)[:60]!r}.")
        for end in ends:
            if end not in known:
                raise InputError(
                    f"{where}: there is no agent {end[:60]!r}; the {size} agents are numbered from 0 to {size - 1}."
                    f"{did_you_mean(end, by_name)}"
                )
        edges.append((known[ends[0]], known[ends[1]]))
    return edges


def _composed(text: str) -> str:
    """An accent may be typed as part of its letter or after it."""
    return unicodedata.normalize("NFC", text)


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
        return content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except OSError as error:
        raise InputError(f"The graph file {path} cannot be read: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"The graph file {path} is not UTF-8 text: save it as UTF-8.") from error


def _fields(line: str) -> list[str]:
    line = _COMMENT.sub("", line).strip().removesuffix("{}")  # networkx writes an edge's empty attributes
    delimiter = next((mark for mark in "\t;," if mark in line), " ")
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [field.strip() for field in fields if field.strip()]
