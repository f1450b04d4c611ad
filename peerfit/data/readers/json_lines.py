"""JSON lines: an object on each line, whose keys name the columns. An absent key or a null is a missing value."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from peerfit.data import limits
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.numerals import POINT, tidy
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.text import Text
from peerfit.data.table import Table
from peerfit.errors import InputError

NESTED = "holds lists, objects or binary data, which cannot be fitted. Leave it out with --drop."
_BATCH_ROWS = 2_000


def recognize(text: Text) -> bool:
    first = next(filter(None, map(_content, text.head(5))), "")
    return re.fullmatch(r'\{\s*".*\}', first) is not None


def read(text: Text, reading: Reading) -> Table:
    keys: dict[str, None] = {}
    lines = []
    for line, record in _records(text):
        keys.update(dict.fromkeys(record))
        lines.append(line)
        limits.COLUMNS.check(len(keys), text.name)
        limits.VALUES.check(len(lines) * len(keys), text.name)
    builders = dict(zip(keys, reading.builders([" ".join(tidy(key).split()) for key in keys]), strict=True))
    nested: dict[ColumnBuilder, None] = {}
    mark = reading.mark or POINT
    records = _records(text, mark)
    while batch := [record for _, record in islice(records, _BATCH_ROWS)]:
        for key, builder in builders.items():
            cells = [record.get(key) for record in batch]
            if any(isinstance(cell, list | dict) for cell in cells):
                nested[builder] = None
            builder.add([str(cell) if isinstance(cell, str | bool) else "" for cell in cells], mark)
    if nested and len(lines) == 1:
        raise InputError(f"{text.name} is one JSON object, not a table. Save it as JSON lines, or as CSV.")
    for builder in nested:
        reading.refuse(builder.use, NESTED)
    table = reading.table([reading.finish_typed(builder) for builder in builders.values()], "JSON lines")
    return replace(table, lines=np.array(lines), line_word="line")


def _content(line: str) -> str:
    """Empty for a comment or a code fence. An array with an object on each line is read too."""
    line = line.strip().strip("\ufeff\x1a")
    return "" if line in ("[", "]") or line.startswith(("//", "#", "```")) else line.removesuffix(",")


def _records(text: Text, mark: str = POINT) -> Iterator[tuple[int, dict[str, object]]]:
    """Numbers stay text, so that codes keep their spelling, and take the decimal mark of the numbers in strings."""
    decoder = json.JSONDecoder(parse_float=lambda x: x.replace(POINT, mark), parse_int=str, parse_constant=str)
    for number, line in enumerate(text.lines(), 1):
        if content := _content(line):
            try:
                record = decoder.decode(content)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(f"{text.name}, line {number} is not a complete JSON object. Correct or remove it.")
            yield number, record
