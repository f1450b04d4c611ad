"""From cells of text to a column, a batch at a time, so that a file's cells are never all strings at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data import limits
from peerfit.data.readers import spelling
from peerfit.data.readers.numerals import COMMA, MISSING, POINT, UNKNOWN, parse, tidy
from peerfit.data.readers.spelling import Remark
from peerfit.data.table import NO_WORD, Column, Indices, no_numbers, spell

_AS_NAN = dict.fromkeys(MISSING, "nan")
_SPARE_ROWS = 50_000  # a column that nobody needs is kept only in a table this short, where it costs little


class Use(NamedTuple):
    name: str
    used: bool = True  # by the model
    categorical: bool = False
    needed: bool = True  # by anything, such as --split
    quantity: bool = False  # to the model that predicts from it


class ColumnBuilder:
    """Keeps each distinct cell once, as text, and reads them all at the end, when the whole column can be judged.

    A column with more than `most_distinct` different cells has no levels. From there on, its numbers are read as they
    come, and only its words are kept.
    """

    def __init__(
        self,
        use: Use,
        *,
        missing: Sequence[str],
        not_missing: frozenset[str],
        most_distinct: int,
        say: Callable[[Remark], None],
    ) -> None:
        self.use, self.rows = use, 0
        self._missing, self._not_missing, self._most_distinct, self._say = missing, not_missing, most_distinct, say
        self._cells: dict[str, int] = {}
        self._polled = 0
        # Buffers grow in place, so a finished column needs no second copy. Each is padded when it is next written to.
        self._codes, self._numbers = bytearray(), bytearray()

    def reads_numbers(self, distinct: int = 0) -> bool:
        """Whether there are too many different cells to keep as text, given a batch with `distinct` of them."""
        return bool(self._numbers) or max(len(self._cells), distinct * (self.rows > 0)) > self._most_distinct

    @property
    def discarded(self) -> bool:
        return not self.use.needed and self.rows > _SPARE_ROWS

    def has_seen(self, cell: str) -> bool:
        return cell in self._cells

    def new_cells(self) -> Iterator[str]:
        """The cells that have been kept as text since the last call."""
        count, self._polled = len(self._cells) - self._polled, len(self._cells)
        return islice(reversed(self._cells), count)

    def add(self, cells: Sequence[str], mark: str) -> None:
        if self.discarded:
            self.rows += len(cells)
        elif self.reads_numbers() and (numbers := plain_numbers(cells, mark)) is not None:
            self.add_numbers(numbers)
        else:
            distinct = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
            self.add_coded(list(distinct), np.fromiter(map(distinct.__getitem__, cells), np.intp, len(cells)), mark)

    def add_numbers(self, numbers: Array) -> None:
        _write(self._numbers, self.rows, numbers, np.nan)
        self.rows += len(numbers)

    def add_coded(self, distinct: Sequence[str], which: Indices, mark: str) -> None:
        """Add rows that are given as indices into `distinct`, where -1 is a missing value."""
        cells = self._cells
        codes = list(map(cells.get, distinct))
        if None in codes:
            numbers, reads_numbers = np.full(len(distinct) + 1, np.nan), self.reads_numbers()
            for index, cell in enumerate(distinct):
                if codes[index] is not None:
                    continue
                if reads_numbers and (number := parse(tidy(cell), mark)) is not None:
                    codes[index], numbers[index] = NO_WORD, number
                else:
                    codes[index] = cells.setdefault(cell, len(cells))
            if not np.isnan(numbers).all():
                _write(self._numbers, self.rows, numbers[which], np.nan)
        _write(self._codes, self.rows, np.array([*codes, NO_WORD], np.int32)[which], NO_WORD)
        self.rows += len(which)

    def finish(self, mark: str, *, is_text: bool = False, ordered: bool = False) -> Column:
        """`is_text` says that the source stores the cells as text, and `ordered` that they came in its own order."""
        if self.discarded:
            return Column(self.use.name, no_numbers(self.rows))
        cells, self._cells = list(self._cells), {}
        values, words = self._read(cells, mark)
        spelling.ask_about_na(cells, words, self._say)
        levels = None
        if not self.use.categorical and (
            with_unit := spelling.read_units(values, words, mark, self._missing, self.use.quantity, self._say)
        ):
            levels = self._levels(values, words)
            values, words = with_unit
        elif not np.isnan(values).all():
            levels = spelling.spelt_levels(cells, values, words, mark, self.use.categorical, is_text, self._say)

        codes = np.frombuffer(_write(self._codes, self.rows, np.empty(0, np.int32), NO_WORD), np.int32)
        column = replace(_words(self.use.name, words, codes), numbers=self._all_numbers(values, codes))
        if levels is not None and not self._numbers and len(cells) <= 2 * limits.LEVELS.most:
            column = replace(column, spelt=_words(self.use.name, levels, codes))
        if ordered:
            order = dict.fromkeys(filter(None, levels or self._levels(values, words)))
            column = replace(column, categorical=True, order=tuple(order))
        self._codes = bytearray()
        return column

    def _read(self, cells: list[str], mark: str) -> tuple[Array, list[str]]:
        """Each cell's number or NaN, and its word or an empty string."""
        values, words = plain_numbers(cells, mark), [""] * len(cells)
        if values is None:
            texts = list(map(tidy, cells))
            values = np.array([parse(text, mark) for text in texts], float)
            words = [
                text if math.isnan(x) and text not in MISSING else "" for text, x in zip(texts, values, strict=True)
            ]
        # Among numbers, NA can only be a missing value.
        is_text = self.use.categorical or any(words) or (np.isnan(values).all() and not self._numbers)
        if is_text and self._not_missing:
            for index in np.flatnonzero(np.isnan(values)).tolist():
                if (text := tidy(cells[index])) in self._not_missing:
                    words[index] = text
        return values, words

    def _all_numbers(self, values: Array, codes: Indices) -> Array:
        if not self._numbers:
            return no_numbers(self.rows) if np.isnan(values).all() else np.append(values, np.nan)[codes]
        numbers = np.frombuffer(_write(self._numbers, self.rows, np.empty(0), np.nan))
        coded = np.flatnonzero(codes != NO_WORD)
        numbers[coded] = values[codes[coded]]
        return numbers

    @staticmethod
    def _levels(values: Array, words: list[str]) -> list[str]:
        return [word if math.isnan(x) else spell(x) for x, word in zip(values.tolist(), words, strict=True)]


def plain_numbers(cells: Sequence[str], mark: str) -> Array | None:
    """The fast path: the numbers, if `float` reads every cell just as `parse` would."""
    joined = "\0".join(cells)
    if "_" in joined or (mark != POINT and POINT in joined) or (mark == UNKNOWN and COMMA in joined):
        return None
    if mark == COMMA and joined.count("\0") < len(cells):  # no cell holds the separator
        cells = joined.replace(COMMA, POINT).split("\0")
    try:
        numbers = np.fromiter(map(float, map(_AS_NAN.get, cells, cells)), np.float64, len(cells))
    except ValueError:
        return None
    # `float` also takes "inf" and the name "Nan", which are words.
    return numbers if MISSING.issuperset(compress(cells, (~np.isfinite(numbers)).tolist())) else None


def _write(buffer: bytearray, row: int, values: Array | Indices, padding: float) -> bytearray:
    buffer += np.full(row - len(buffer) // values.itemsize, padding, values.dtype).data
    buffer += np.ascontiguousarray(values).data
    return buffer


def _words(name: str, words: list[str], codes: Indices) -> Column:
    """The column whose rows are these indices into `words`, which may repeat or be empty."""
    distinct = {word: index for index, word in enumerate(dict.fromkeys(filter(None, words)))}
    if not distinct:
        return Column(name, no_numbers(len(codes)))
    renumbered = np.array([*(distinct.get(word, NO_WORD) for word in words), NO_WORD], np.int32)
    return Column(name, no_numbers(len(codes)), tuple(distinct), renumbered[codes]).pruned()
