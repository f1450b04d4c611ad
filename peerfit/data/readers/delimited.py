"""CSV, TSV and their kin. The delimiter is the one that cuts the first lines most evenly, into the most numbers."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from peerfit.config.data_options import DELIMITERS, DataOptions
from peerfit.data.readers.grid import Records, read_grid
from peerfit.data.readers.numerals import is_number
from peerfit.data.readers.text import Text
from peerfit.data.table import Table
from peerfit.errors import InputError

_SAMPLE_LINES = 100


def read(text: Text, options: DataOptions) -> Table:
    sample = text.head(_SAMPLE_LINES)
    if sample and re.match(r'\s*(<[?!a-zA-Z][^,;\t]*>|\[?\s*\{\s*("|$)|\[\s*$)', sample[0]):
        raise InputError(f"{text.name} looks like JSON, XML or a web page, not a table. Save the table as CSV.")
    delimiter = DELIMITERS.get(options.delimiter) or _find_delimiter(sample, text.name)
    return read_grid(lambda: _records(text.lines(), delimiter, text.name), text.name, options, delimiter)


def _find_delimiter(sample: list[str], source: str) -> str:
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?\n', sample[0])):  # Excel's own hint
        return declared[1]
    lone_name = len(sample) > 1 and re.fullmatch(r"[^,;\t|]+", sample[0])
    if lone_name and all(re.fullmatch(r"-?\d+,\d+\s*", line) for line in sample[1:]):
        raise InputError(
            f"{source} could be one column with decimal commas, or two under a title. "
            "Give --delimiter semicolon for one, or --delimiter comma for two."
        )
    scores = {delimiter: _score(sample, delimiter) for delimiter in DELIMITERS.values()}
    # Spaces also come inside text, so they count only where nothing else cuts the lines, and into numbers.
    by_space = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return " " if by_space > 1.2 else ","


def _score(sample: list[str], delimiter: str) -> float:
    """The share of rows with the usual number of fields plus the share of cells that are numbers; 0 if uncut."""
    rows = []
    with suppress(InputError):
        for _, cells in _records(sample, delimiter, ""):
            rows.append(cells)
    if not rows:
        return 0.0
    width, agreeing = Counter(map(len, rows[::-1])).most_common(1)[0]
    if width < 2:
        return 0.0
    cells = [cell for row in rows[-20:] for cell in row[:50]]
    return agreeing / len(rows) + sum(map(is_number, cells)) / len(cells)


def _records(lines: Iterable[str], delimiter: str, source: str) -> Records:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > line and _swallowed_rows(cells, delimiter, width):
                raise csv.Error
            yield line, cells
            line, width = reader.line_num + 1, len(cells) or width
    except csv.Error:
        raise InputError(
            f"{source}, line {line} opens a quote that is not closed, or has a field of over "
            f"{csv.field_size_limit():,} characters. Close or remove the quote."
        ) from None


def _swallowed_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether a field of several lines is really rows of the table, run together by a stray quote."""
    if len(cells) < width:
        return True
    for cell in cells:
        inner = cell.split("\n")[1:-1]
        if inner and width > 1 and all(line.count(delimiter) == width - 1 for line in inner):
            return True
    return False
