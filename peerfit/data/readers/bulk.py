"""The bulk of a large delimited file, through pyarrow's compiled reader.

The dialect is already known, and pyarrow only cuts lines into cells and converts plain numbers, to the same bits as
`float`. A chunk with anything unusual in it is declined, and is then read row by row like a small file.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.csv

from peerfit.comm.serialization import Array
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.grid import Layout
from peerfit.data.readers.numerals import COMMA, MISSING, POINT, UNKNOWN, is_word
from peerfit.data.readers.reading import Reading

_TO_POINTS = bytes.maketrans(b",", b".")
_THREADS, _CHUNKS_AHEAD = 2, 3


class Cutter:
    def __init__(self, delimiter: str, layout: Layout, reading: Reading) -> None:
        self._delimiter, self._layout = delimiter, layout
        self._names = [str(index) for index in range(layout.fields)]
        self._numeric: dict[int, str] = {}  # the columns that have been read as numbers, and with which decimal mark
        self._parsing = pyarrow.csv.ParseOptions(delimiter=delimiter)
        marks = filter(is_word, reading.options.missing)  # a column of numbers and dashes stays on the fast path
        self._converting = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(self._names, pyarrow.string()),
            null_values=sorted(MISSING.union(marks).difference(reading.not_missing)),
            strings_can_be_null=True,
            check_utf8=False,
        )

    def cut_ahead(self, chunks: Iterable[tuple[str, bool]]) -> Iterator[tuple[str, "ArrowBlock | None"]]:
        """Each chunk with its block, unless it is marked to be read by rows. Threads cut the next few meanwhile."""
        with ThreadPoolExecutor(_THREADS) as threads:
            queue = ((chunk, None if by_rows else threads.submit(self._cut, chunk)) for chunk, by_rows in chunks)
            ahead = deque(islice(queue, _CHUNKS_AHEAD))
            while ahead:
                chunk, cutting = ahead.popleft()
                ahead.extend(islice(queue, 1))
                yield chunk, cutting.result() if cutting else None
        pyarrow.default_memory_pool().release_unused()

    def _cut(self, chunk: str) -> "ArrowBlock | None":
        width = len(self._layout.names)
        if self._layout.fields < width or self._has_stray_spaces(chunk) or chunk.startswith("\ufeff"):
            return None
        content = chunk.encode()
        reading = pyarrow.csv.ReadOptions(use_threads=False, column_names=self._names, block_size=len(content) + 1)
        try:
            table = pyarrow.csv.read_csv(pyarrow.py_buffer(content), reading, self._parsing, self._converting)
        except pyarrow.ArrowInvalid:  # a row of another length
            return None
        columns = [column.combine_chunks() if column.num_chunks != 1 else column.chunk(0) for column in table.columns]
        # A blank line or a field of several lines would put the line numbers out, and a quote may be left open.
        line_ends = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
        if table.num_rows != line_ends or "\n" in (columns[-1][-1].as_py() or ""):
            return None
        if any(column.null_count < table.num_rows for column in columns[width:]) or self._has_other_rows(columns):
            return None
        return ArrowBlock(columns[:width], self._numeric)

    def _has_stray_spaces(self, chunk: str) -> bool:
        """Python's reader skips spaces before a field, and pyarrow's does not."""
        if self._delimiter == " ":
            return chunk.startswith(" ") or any(gap in chunk for gap in ("  ", "\t", "\n ", " \n", '\\"'))
        return (
            '"' in chunk
            and ' "' in chunk
            and re.search(f'[\n{re.escape(self._delimiter)}] +"', "\n" + chunk) is not None
        )

    def _has_other_rows(self, columns: list[Any]) -> bool:
        """Whether some row may be blank, or the header again."""
        if all(column.null_count or b" " in _text_of(column) for column in columns):
            trimmed = (pyarrow.compute.ascii_trim_whitespace(column) for column in columns)
            if np.logical_and.reduce([_is_null(column) | (_lengths(column) == 0) for column in trimmed]).any():
                return True
        header = self._layout.header or ()
        return bool(header) and all(
            name in MISSING or name.encode() in _text_of(column) for name, column in zip(header, columns, strict=False)
        )


class ArrowBlock:
    """A `grid.Block`. It converts the columns in `numeric` at once, in the cutter's thread, and adds to that."""

    def __init__(self, columns: list[Any], numeric: dict[int, str]) -> None:
        self.first_line, self.rows = 0, len(columns[0])  # the caller counts the lines
        self._columns, self._numeric = columns, numeric
        self._converted = {(at, mark): _numbers(columns[at], mark) for at, mark in numeric.copy().items()}

    def add_to(self, builders: Sequence[ColumnBuilder], mark: str) -> None:
        for at, (builder, column) in enumerate(zip(builders, self._columns, strict=True)):
            if builder.discarded:
                builder.rows += self.rows
                self._numeric.pop(at, None)
                continue
            coded = None if builder.reads_numbers() else column.dictionary_encode()
            many = coded is None or builder.reads_numbers(len(coded.dictionary))
            if many and (numbers := self._numbers(at, mark)) is not None:
                builder.add_numbers(numbers)
                self._numeric[at] = mark
            else:
                coded = column.dictionary_encode() if coded is None else coded
                builder.add_coded(coded.dictionary.to_pylist(), _values(coded.indices, np.int32, -1), mark)

    def _numbers(self, at: int, mark: str) -> Array | None:
        return self._converted[at, mark] if (at, mark) in self._converted else _numbers(self._columns[at], mark)


def _numbers(column: Any, mark: str) -> Array | None:
    """The column's numbers, if every cell is missing or a finite number, plain or grouped in thousands."""
    text, grouping = _text_of(column), POINT if mark == COMMA else COMMA
    if mark != UNKNOWN and grouping.encode() in text:
        pattern = rf"^-?([0-9]+|[1-9][0-9]{{0,2}}([{grouping}][0-9]{{3}})+)([{mark}][0-9]+)?$"
        if pyarrow.compute.match_substring_regex(column, pattern).false_count:
            return None
        column = pyarrow.compute.replace_substring(column, grouping, "")
        text = _text_of(column)
    if mark != POINT:
        if b"." in text:
            return None
        if mark == COMMA:
            buffers = [*column.buffers()[:2], pyarrow.py_buffer(text.translate(_TO_POINTS))]
            column = pyarrow.Array.from_buffers(column.type, len(column), buffers, column.null_count)
    try:
        converted = column.cast(pyarrow.float64())
    except pyarrow.ArrowInvalid:
        try:
            converted = pyarrow.compute.ascii_trim_whitespace(column).cast(pyarrow.float64())
        except pyarrow.ArrowInvalid:
            return None
    numbers: Array = _values(converted, np.float64, np.nan)
    return numbers if np.count_nonzero(np.isfinite(numbers)) + column.null_count == len(numbers) else None


# These read the buffers of an array that is not a slice. pyarrow's own `to_numpy` would import pandas.


def _values(array: Any, dtype: type[np.int32 | np.float64], null: float) -> Any:
    values = np.frombuffer(array.buffers()[1], dtype, len(array))
    return np.where(_is_null(array), dtype(null), values) if array.null_count else values


def _is_null(array: Any) -> Any:
    if not array.null_count:
        return np.zeros(len(array), bool)
    return np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), count=len(array), bitorder="little") == 0


def _lengths(strings: Any) -> Any:
    return np.diff(np.frombuffer(strings.buffers()[1], np.int32, len(strings) + 1))


def _text_of(strings: Any) -> bytes:
    """All the cells end to end."""
    data = strings.buffers()[2]
    return b"" if data is None else bytes(data.to_pybytes())
