"""A table: what every reader gives, before any column has a role or a type.

- A cell is a finite number, a word, or missing. A column may hold all three; whether it should is judged later, and
  only if it is in use.
- Features that are known only by their number (LIBSVM, arrays) stay in one matrix, so width costs nothing per column.
- Each row remembers where it came from, for messages.
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from peerfit.comm.serialization import Array, Plain, encode

Indices: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]

NO_WORD = -1


def spell(number: float) -> str:
    """The one spelling of a number as a level, so that 1, 1.0 and +1 are the same."""
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def in_order(levels: Iterable[str]) -> list[str]:
    """Numbers by value, then words by code point."""

    def rank(level: str) -> tuple[int, float, str]:
        try:
            number = float(level)
        except ValueError:
            return 1, 0.0, level
        return (0, number, level) if np.isfinite(number) and spell(number) == level else (1, 0.0, level)

    return sorted(levels, key=rank)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    numbers: Array  # NaN where the cell is a word or missing
    words: tuple[str, ...] = ()  # distinct, and each in some row
    codes: Indices | None = None  # each cell's index in `words`, or NO_WORD; None if there are no words
    categorical: bool = False  # declared so by its source
    order: tuple[str, ...] = ()  # the source's order of levels, spelt as `levels` spells them; some may be in no row

    @property
    def is_number(self) -> Mask:
        return ~np.isnan(self.numbers)

    @property
    def is_word(self) -> Mask:
        return np.zeros(len(self.numbers), bool) if self.codes is None else self.codes != NO_WORD

    @property
    def present(self) -> Mask:
        return self.is_number | self.is_word

    def cell(self, row: int) -> str:
        """The cell as text, empty if missing."""
        if self.codes is not None and self.codes[row] != NO_WORD:
            return self.words[int(self.codes[row])]
        return "" if np.isnan(self.numbers[row]) else spell(float(self.numbers[row]))

    def levels(self) -> tuple[list[str], Indices]:
        """The distinct values in order, and each cell's index among them, or -1 if it is missing."""
        is_number = self.is_number
        numbers, number_codes = np.unique(self.numbers[is_number], return_inverse=True)
        found = [*self.words, *map(spell, numbers.tolist())]
        codes = np.full(len(is_number), NO_WORD) if self.codes is None else self.codes.copy()
        codes[is_number] = number_codes + len(self.words)
        levels = in_order(set(found))
        rank = {level: index for index, level in enumerate(levels)}
        return levels, np.array([*(rank[level] for level in found), -1])[codes]

    def take(self, rows: Indices | Mask) -> "Column":
        return self._with(self.numbers[rows], None if self.codes is None else self.codes[rows])

    def without(self, values: Iterable[str]) -> "Column":
        """The column with these values made missing."""
        column = self
        for value in values:
            with suppress(ValueError):
                column = replace(column, numbers=np.where(column.numbers == float(value), np.nan, column.numbers))
            if column.codes is not None and value in column.words:
                codes = np.where(column.codes == column.words.index(value), NO_WORD, column.codes)
                column = column._with(column.numbers, codes)
        return column

    def _with(self, numbers: Array, codes: Indices | None) -> "Column":
        used = np.empty(0, int) if codes is None else np.unique(codes[codes != NO_WORD])
        if codes is None or not len(used):
            return replace(self, numbers=numbers, words=(), codes=None)
        codes = np.where(codes == NO_WORD, NO_WORD, np.searchsorted(used, codes)).astype(np.int32)
        return replace(self, numbers=numbers, words=tuple(self.words[code] for code in used.tolist()), codes=codes)


class Sparse(NamedTuple):
    """Compressed rows, without scipy."""

    starts: Indices  # row i holds entries starts[i] to starts[i + 1]
    features: Indices  # each entry's feature number, ascending within a row
    values: Array  # NaN if missing
    last: int  # the highest feature number
    open_ended: bool  # as in LIBSVM, where features past `last` are 0, and the numbers may start at 0

    def entry_rows(self) -> Indices:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, rows: Indices) -> "Sparse":
        counts = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(self.starts[rows] - starts[:-1], counts) + np.arange(starts[-1])
        return self._replace(starts=starts, features=self.features[entries], values=self.values[entries])

    def dense(self) -> Array:
        """Features 1 to `last`."""
        matrix = np.zeros((len(self.starts) - 1, self.last + 1))
        matrix[self.entry_rows(), self.features] = self.values
        return matrix[:, 1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    source: str  # the file's name
    lines: Indices  # each row's place in the source
    line_word: str = "line"  # or "row", where the source has no lines
    columns: tuple[Column, ...] = ()
    named: bool = True  # if not, the columns are named by their position, from 1
    matrix: Array | Sparse | None = None  # numbered features; `columns` then holds at most the target
    target: str | None = None  # the column that the source itself marks as the target
    notices: tuple[str, ...] = ()  # what the reader assumed
    screened: bool = False  # cut from a table whose columns were judged whole

    @property
    def rows(self) -> int:
        return len(self.lines)

    @property
    def open_ended(self) -> bool:
        return isinstance(self.matrix, Sparse) and self.matrix.open_ended

    def feature_range(self) -> tuple[int, int]:
        """The first and last feature numbers of the matrix."""
        if isinstance(self.matrix, Sparse):
            return int(self.matrix.features.min(initial=1)), self.matrix.last
        return 1, 0 if self.matrix is None else self.matrix.shape[1]

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def take(self, rows: Indices) -> "Table":
        if isinstance(self.matrix, Sparse):
            matrix: Array | Sparse | None = self.matrix.take(rows)
        else:
            matrix = None if self.matrix is None else self.matrix[rows]
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, lines=self.lines[rows], columns=columns, matrix=matrix)

    def content(self) -> Plain:
        """The cells and their names as plain data, without where they came from."""
        return {
            "columns": [{k: v for k, v in vars(column).items() if k != "order" or v} for column in self.columns],
            "matrix": self.matrix._asdict() if isinstance(self.matrix, Sparse) else self.matrix,
            "named": self.named,
            "target": self.target,
        }

    def fingerprint(self) -> str:
        return hashlib.sha256(encode(self.content())).hexdigest()
