"""From a grid of cells, a text file's or a sheet's, to a table.

Blank rows are skipped. A short row is padded with missing values, with a notice. A long row is an error, since its
cells may have shifted.
"""

import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from statistics import mode

import numpy as np

from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.names import counted
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record, find_start
from peerfit.data.readers.numerals import COMMA, POINT, find_mark, is_word, tidy
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

SAMPLE_ROWS = 100
_BATCH_CELLS = 20_000
_LEAST_ROWS = 20
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum):?")

Records = Iterator[tuple[int, list[str]]]


def read_grid(
    records: Callable[[], Records], source: str, options: DataOptions, delimiter: str, line_word: str = "line"
) -> Table:
    """`records` starts a pass over the rows, each with its line."""
    sample = _sample(records(), source)
    title, names = find_start(sample, options, source)
    notices = [f"Skipped the title of {source}, above {line_word} {sample[title].line}."] if title else []
    header = None if names is None else sample[title].cells
    start = sample[title].line + (header is not None)
    usual = mode([len(record.cells) for record in sample if record.line >= start] or [0])
    width = usual if names is None else len(names)

    # The header comes again where files were joined end to end. A header of numbers could come again as data.
    again = header if header and any(map(is_word, header)) else None

    def body() -> Records:
        return ((line, row) for line, row in records() if line >= start and row != again and not _is_blank(row))

    mark = decimal_mark(chain.from_iterable(row for _, row in body()), options, delimiter, source, notices)
    builders = [ColumnBuilder(name, mark) for name in names or [""] * width]
    lines, short, rest = array("q"), [], body()
    while batch := list(islice(rest, max(_LEAST_ROWS, _BATCH_CELLS // width))):
        for line, row in batch:
            lines.append(line)
            if len(row) != width:
                if len(row) < min(usual, width):
                    short.append(line)
                _resize(row, width, f"{source}, {line_word} {line}")
        limits.VALUES.check(len(lines) * width, source)
        for builder, cells in zip(builders, zip(*(row for _, row in batch), strict=True), strict=True):
            builder.add(cells)
    if short:
        notices.append(
            f"{source} has {counted(len(short), 'row')} with too few fields (first: {line_word} {short[0]}); "
            "the last values there count as missing."
        )
    named = names is not None
    columns = _name_columns([builder.finish() for builder in builders], named, source, notices)
    return _without_total(
        Table(
            source=source, lines=np.array(lines), line_word=line_word, columns=columns, named=named, notices=(*notices,)
        )
    )


def _resize(row: list[str], width: int, place: str) -> None:
    if not _is_blank(row[width:]):
        raise InputError(
            f"{place} has {len(row)} fields, but the table has {counted(width, 'column')}. "
            "Put quotes round a value that holds the delimiter, or give every column a name."
        )
    row[width:] = [""] * (width - len(row))


def _is_blank(row: list[str]) -> bool:
    return not (row and row[0][:1].isalnum()) and not tidy("".join(row))


def _sample(records: Records, source: str) -> list[Record]:
    sample = []
    for line, cells in islice((record for record in records if not _is_blank(record[1])), SAMPLE_ROWS):
        limits.COLUMNS.check(len(cells), source)
        sample.append(Record(line, cells))
        if len(sample) >= _LEAST_ROWS and len(cells) > _BATCH_CELLS // _LEAST_ROWS:
            break
    if not sample:
        raise InputError(f"{source} is empty.")
    return sample


def decimal_mark(cells: Iterator[str], options: DataOptions, delimiter: str, source: str, notices: list[str]) -> str:
    if options.decimal != "auto":
        return COMMA if options.decimal == "comma" else POINT
    mark, reading = find_mark(cells, delimiter)
    if reading:
        notices.append(f"In {source}, a number such as {reading}. If that is wrong, use --decimal comma.")
    return mark


def _name_columns(columns: list[Column], named: bool, source: str, notices: list[str]) -> tuple[Column, ...]:
    """Name by position the columns that have no name, and drop those that are only margin or row labels."""
    while columns and not columns[-1].name and not columns[-1].present.any():
        columns.pop()
    kept = []
    for position, column in enumerate(columns, 1):
        if column.name:
            kept.append(column)
        elif named and position == 1 and column.present.any():
            notices.append(f"The first column of {source} has no name and was left out, as row labels.")
        elif not named or column.present.any():
            kept.append(replace(column, name=str(position)))
    return tuple(kept)


def _without_total(table: Table) -> Table:
    """A spreadsheet's closing total is no observation, and under a text column nothing else would give it away."""
    if table.rows < 2 or not table.columns or not _TOTAL.fullmatch(label := table.columns[0].cell(-1)):
        return table
    above = table.take(np.arange(table.rows - 1))
    if label in above.columns[0].words:
        return table
    return replace(above, notices=(*table.notices, f"Skipped the row of totals at {table.place(-1)}."))
