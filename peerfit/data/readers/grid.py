"""From a grid of cells, a text file's or a sheet's, to a table.

Blank rows are skipped. A short row is padded with missing values, with a notice. A long row is an error, since its
cells may have shifted.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from peerfit.data import limits
from peerfit.data.names import counted
from peerfit.data.options import DataOptions
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record, find_start
from peerfit.data.readers.numerals import COMMA, POINT, UNKNOWN, tidy, votes
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

SAMPLE_ROWS = 100
_BATCH_CELLS = 20_000
_LEAST_BATCH_ROWS = 50

Records = Iterator[tuple[int, list[str]]]


def read_grid(
    records: Callable[[], Records], source: str, options: DataOptions, delimiter: str | None, line_word: str = "line"
) -> Table:
    """`records` starts a pass over the rows, each with its line. `delimiter` is None for a sheet."""
    sample = _sample(records(), source)
    title, names = find_start(sample, options, source)
    notices = [f"Skipped the title of {source}, above {line_word} {sample[title].line}."] if title else []
    header = None if names is None else sample[title]
    after = sample[title].line - (header is None)
    lengths = [len(record.cells) for record in sample if record.line > after] or [0]
    usual = max(set(lengths), key=lengths.count)
    width = usual if names is None else len(names)

    def body() -> Records:
        return (record for record in records() if record[0] > after)

    mark = _decimal_mark(body(), options, delimiter, source, notices)
    builders = [ColumnBuilder(name, mark) for name in names or [""] * width]
    lines, short, rows = [np.empty(0, np.int64)], [], 0
    rest = body()
    while batch := list(islice(rest, max(_LEAST_BATCH_ROWS, _BATCH_CELLS // width))):
        kept_lines, kept = [], []
        for line, cells in batch:
            if not (cells and cells[0].strip("\x1a \t")) and _is_blank(cells):
                continue
            if header and cells == header.cells:  # files joined end to end
                continue
            if len(cells) != width:
                if not _is_blank(cells[width:]):
                    raise InputError(
                        f"{source}, {line_word} {line} has {len(cells)} fields, but the table has {width} columns. "
                        "Put quotes round a value that holds the delimiter, or give every column a name."
                    )
                if len(cells) < min(usual, width):
                    short.append(line)
                cells = cells[:width] + [""] * (width - len(cells))
            kept_lines.append(line)
            kept.append(cells)
        rows += len(kept)
        limits.VALUES.check(rows * width, source)
        lines.append(np.array(kept_lines, np.int64))
        for builder, column in zip(builders, zip(*kept, strict=True), strict=False):
            builder.add(column)
    if short:
        notices.append(
            f"{source} has {counted(len(short), 'row')} with too few fields (first: {line_word} {short[0]}); "
            "the last values there count as missing."
        )
    columns = _name_columns([builder.finish() for builder in builders], names is not None, source, notices)
    return Table(
        source=source,
        lines=np.concatenate(lines),
        line_word=line_word,
        columns=columns,
        named=names is not None,
        notices=tuple(notices),
    )


def _is_blank(cells: Iterable[str]) -> bool:
    return not tidy("".join(cells))


def _sample(records: Records, source: str) -> list[Record]:
    sample = []
    for line, cells in islice((record for record in records if not _is_blank(record[1])), SAMPLE_ROWS):
        limits.COLUMNS.check(len(cells), source)
        sample.append(Record(line, cells))
    if not sample:
        raise InputError(f"{source} is empty.")
    return sample


def _decimal_mark(body: Records, options: DataOptions, delimiter: str | None, source: str, notices: list[str]) -> str:
    """The mark that most of the first telling cells use. UNKNOWN leaves a cell such as 1,234 to be reported."""
    if options.decimal != "auto" or delimiter is None:
        return COMMA if options.decimal == "comma" else POINT
    cells = chain.from_iterable(row for _, row in body)
    doubtful = set()
    while batch := list(islice(cells, _BATCH_CELLS // 4)):
        joined = "".join(batch)
        if POINT not in joined and COMMA not in joined:
            continue
        count = votes(batch)
        if delimiter == COMMA:  # where 1.234 is hardly ever a thousand
            count[POINT] += count["either."]
        if count[POINT] or count[COMMA]:
            return POINT if count[POINT] >= count[COMMA] else COMMA
        doubtful |= {mark for mark in (POINT, COMMA) if count["either" + mark]}
    if doubtful and (delimiter == ";" or (COMMA in doubtful and delimiter != COMMA)):
        return UNKNOWN
    if doubtful:
        reading = "1,234 was read as 1234" if COMMA in doubtful else "1.234 was read as a little over 1"
        notices.append(f"In {source}, a number such as {reading}. If that is wrong, use --decimal comma.")
    return POINT


def _name_columns(columns: list[Column], named: bool, source: str, notices: list[str]) -> tuple[Column, ...]:
    """Name by position the columns that have no name, and drop those that are only margin or row labels."""
    while columns and not columns[-1].name and not columns[-1].present.any():
        columns.pop()
    if named and columns and not columns[0].name and columns[0].present.any():
        labels = columns[0]
        if len(labels.levels()[0]) == len(labels.numbers) and not np.any(labels.numbers % 1 > 0):
            notices.append(f"The first column of {source} has no name and was left out, as row labels.")
            columns = columns[1:]
    if named:
        columns = [column for column in columns if column.name or column.present.any()]
    return tuple(column if column.name else replace(column, name=str(index)) for index, column in enumerate(columns, 1))
