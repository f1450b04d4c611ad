"""From a grid of cells, a text file's or a sheet's, to a table.

Blank rows are skipped, except among rows to predict. A short row is padded with missing values, with a notice. A long
row is an error, since its cells may have shifted.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from statistics import mode
from typing import NamedTuple, Protocol

import numpy as np

from peerfit.data import limits
from peerfit.data.names import counted
from peerfit.data.readers import footer
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record, find_start, is_units_row
from peerfit.data.readers.numerals import COMMA, POINT, UNKNOWN, MarkPoll, is_number, is_word, tidy
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.totals import without_totals
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

SAMPLE_ROWS = 100
_BATCH_CELLS = 20_000
_LEAST_ROWS = 20


class Block(Protocol):
    """Rows on consecutive lines that a compiled reader has cut into columns. None is blank, short or a header."""

    first_line: int
    rows: int

    def add_to(self, builders: Sequence[ColumnBuilder], mark: str) -> None: ...


class Layout(NamedTuple):
    """What the first rows show."""

    names: list[str]  # empty for a column that has none
    named: bool
    header_line: int
    start: int  # the first line that may hold data
    fields: int  # how many the rows usually have
    header: list[str] | None  # to skip where it comes again, as it does in files that were joined end to end
    sample: list[Record]  # of the data

    def labels(self) -> list[str]:
        return [name or str(position) for position, name in enumerate(self.names, 1)]


def find_layout(
    records: Iterable[Record], reading: Reading, line_word: str, quoted_first: bool = False, delimiter: str = ""
) -> Layout:
    """`quoted_first` says that the rows start with a quoted field."""
    sample = _sample(records, reading.source)
    title, names = find_start(sample, reading.options.header, reading.target_names(), reading.source)
    if title:
        reading.notices.append(f"Skipped the title of {reading.source}, above {line_word} {sample[title].line}.")
    data = sample[title + (names is not None) :]
    fields = mode([len(record.cells) for record in data] or [0])
    if names is None:
        return Layout([""] * fields, False, 0, sample[title].line if title else 1, fields, None, data)
    if names[0] and _has_row_names(data, len(names), quoted_first, delimiter):
        names = ["", *names]
    start = sample[title].line + 1
    if (
        data
        and data[0].cells != sample[title].cells
        and is_units_row(data[0].cells, [record.cells for record in data[1:]], reading.options.missing)
    ):
        reading.notices.append(f"Skipped the row of units at {reading.source}, {line_word} {data[0].line}.")
        start, data = data[0].line + 1, data[1:]
    header = sample[title].cells if any(map(is_word, names)) else None  # a header of numbers could also be data
    return Layout(names, True, sample[title].line, start, fields, header, data)


def _sample(records: Iterable[Record], source: str) -> list[Record]:
    sample = []
    for record in islice((record for record in records if not _is_blank(record.cells)), SAMPLE_ROWS):
        limits.COLUMNS.check(len(record.cells), source)
        sample.append(record)
        if len(sample) >= _LEAST_ROWS and len(record.cells) > _BATCH_CELLS // _LEAST_ROWS:
            break
    if not sample:
        raise InputError(f"{source} is empty.")
    return sample


def _has_row_names(data: list[Record], names: int, quoted_first: bool, delimiter: str) -> bool:
    """R's write.table starts each row with its name, and leaves no place for that in the header."""
    if {len(record.cells) for record in data} != {names + 1} or _is_blank([record.cells[-1] for record in data]):
        return False
    first = [tidy(record.cells[0]) for record in data]
    counting = all(map(str.isdecimal, first)) and all(int(a) < int(b) for a, b in pairwise(["0", *first]))
    counting = counting and int(first[-1]) <= 2 * len(first)
    if delimiter != COMMA and len(first) >= _LEAST_ROWS:  # no decimal comma has made the extra field
        counting = all(map(str.isdecimal, first))  # a sorted or filtered table keeps its rows' old numbers
    return len(set(first)) == len(first) and (quoted_first or counting or not any(map(is_number, first)))


def read_grid(
    body: Iterator[Record | Block], layout: Layout, reading: Reading, poll: MarkPoll, line_word: str
) -> Table:
    grid = _Grid(layout, reading, poll, line_word)
    pending: list[Record] = []
    batch_rows = max(_LEAST_ROWS, _BATCH_CELLS // len(layout.names))
    for item in body:
        if not isinstance(item, Record):
            grid.add_records(pending)
            grid.add_block(item)
            pending = []
        elif grid.is_row(item):
            pending.append(item)
            if len(pending) >= batch_rows + footer.ROWS:  # the last rows wait, since they may be a footer
                grid.add_records(pending[:batch_rows])
                del pending[:batch_rows]
    grid.add_records(pending[: -footer.ROWS])
    tail = pending[-footer.ROWS :]
    end, holds = footer.find_footer(tail, layout.sample, grid.builders)
    grid.add_records(tail[:end])
    if holds:
        rest = " and all below" * any(not _is_blank(record.cells) for record in tail[end + 1 :])
        reading.notices.append(f"Skipped the {holds} at {reading.source}, {line_word} {tail[end].line}{rest}.")
    return grid.finish()


def voters(layout: Layout, reading: Reading) -> list[int]:
    """The columns that decide the decimal mark: those in use that may hold quantities."""
    uses = reading.uses(layout.labels(), layout.named)
    row_labels = layout.named and not layout.names[0]
    return [at for at, use in enumerate(uses) if use.used and not use.categorical and not (row_labels and at == 0)]


class _Grid:
    def __init__(self, layout: Layout, reading: Reading, poll: MarkPoll, line_word: str) -> None:
        self._layout, self._reading, self._poll, self._line_word = layout, reading, poll, line_word
        self.builders = reading.builders(layout.labels(), layout.named)
        if layout.named and not layout.names[0]:
            self.builders[0].use = self.builders[0].use._replace(used=False)
        self._voters = voters(layout, reading)
        self._lines = array("q")
        self._short: list[int] = []
        rows = [record.cells for record in layout.sample if record.cells != layout.header]
        poll.add(row[at] for row in rows for at in self._voters if at < len(row))

    def is_row(self, record: Record) -> bool:
        line, cells = record
        if line < self._layout.start or cells == self._layout.header:
            return False
        if self._reading.fitted is not None and (len(cells) > 1 or len(self.builders) == 1):
            return True  # predictions stay in line with the rows of the file
        return not _is_blank(cells)

    def add_records(self, records: list[Record]) -> None:
        if not records:
            return
        width = len(self.builders)
        for line, row in records:
            self._lines.append(line)
            if len(row) != width:
                if len(row) < min(self._layout.fields, width) and not _is_blank(row):
                    self._short.append(line)
                _resize(row, width, f"{self._reading.source}, {self._line_word} {line}")
        for builder, cells in zip(self.builders, zip(*(row for _, row in records), strict=True), strict=True):
            builder.add(cells, self._poll.mark)
        self._after_batch()

    def add_block(self, block: Block) -> None:
        self._lines.frombytes(np.arange(block.first_line, block.first_line + block.rows, dtype=np.int64).tobytes())
        block.add_to(self.builders, self._poll.mark)
        self._after_batch()

    def _after_batch(self) -> None:
        limits.VALUES.check(len(self._lines) * len(self.builders), self._reading.source)
        if self._poll.mark == UNKNOWN:
            self._poll.add(cell for at in self._voters for cell in self.builders[at].new_cells())

    def finish(self) -> Table:
        layout, source, notices = self._layout, self._reading.source, self._reading.notices
        mark, guesses = self._poll.conclude(source)
        notices += guesses
        if self._short:
            notices.append(
                f"{source} has {counted(len(self._short), 'row')} with too few fields "
                f"(first: {self._line_word} {self._short[0]}); the last values there count as missing."
            )
        columns = [builder.finish(mark) for builder in self.builders]
        used = [column for column, builder in zip(columns, self.builders, strict=True) if builder.use.used]
        unused = [column for column, builder in zip(columns, self.builders, strict=True) if not builder.use.used]
        table = Table(
            source=source,
            lines=np.frombuffer(self._lines, np.int64),
            line_word=self._line_word,
            columns=self._without_margins(columns),
            named=layout.named,
            notices=tuple(notices),
            dialect=(
                ("header", f"{self._line_word} {layout.header_line}" if layout.named else "none"),
                ("decimal mark", {POINT: "point", COMMA: "comma"}.get(mark, "unclear")),
            ),
        )
        return table if self._reading.fitted else without_totals(table, used, unused)

    def _without_margins(self, columns: list[Column]) -> tuple[Column, ...]:
        """Leave out the columns with no name that are only margin, or row labels."""
        names, named = self._layout.names, self._layout.named
        filled = [
            bool(name) or builder.discarded or bool(column.present.any())
            for name, builder, column in zip(names, self.builders, columns, strict=True)
        ]
        last = max((at for at, is_filled in enumerate(filled) if is_filled), default=-1)
        kept = [at for at in range(last + 1) if filled[at] or not named]
        if named and not names[0] and filled[0]:
            source = self._reading.source
            self._reading.notices.append(f"The first column of {source} has no name and was left out, as row labels.")
            kept.remove(0)
        return tuple(columns[at] for at in kept)


def _resize(row: list[str], width: int, place: str) -> None:
    if not _is_blank(row[width:]):
        raise InputError(
            f"{place} has {len(row)} fields, but the table has {counted(width, 'column')}. "
            "Put quotes round a value that holds the delimiter, or give every column a name."
        )
    row[width:] = [""] * (width - len(row))


def _is_blank(row: list[str]) -> bool:
    return not (row and row[0][:1].isalnum()) and not tidy("".join(row))
