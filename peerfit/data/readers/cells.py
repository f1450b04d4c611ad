"""From cells of text to a column, a batch at a time, so that a file's cells are never all strings at once."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data.readers.numerals import COMMA, MISSING, POINT, parse, tidy
from peerfit.data.table import NO_WORD, Column, Indices

_AS_NAN = dict.fromkeys(MISSING, "nan")


class ColumnBuilder:
    def __init__(self, name: str, mark: str) -> None:
        self._name = name
        self._mark = mark
        self._numbers: list[Array] = []
        self._codes: dict[int, Indices] = {}  # for the batches that have words
        self._words: dict[str, int] = {}

    def add(self, cells: Sequence[str]) -> None:
        numbers = self._plain_numbers(cells)
        if numbers is None:
            distinct = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
            which = np.fromiter(map(distinct.__getitem__, cells), np.intp, len(cells))
            values, codes = zip(*map(self._read, distinct), strict=True)
            numbers = np.array(values)[which]
            if max(codes) != NO_WORD:
                self._codes[len(self._numbers)] = np.array(codes, np.int32)[which]
        self._numbers.append(numbers)

    def finish(self) -> Column:
        batches, self._numbers = self._numbers or [np.empty(0)], []
        if not self._words:
            return Column(self._name, np.concatenate(batches))
        codes = [self._codes.get(index, np.full(len(batch), NO_WORD, np.int32)) for index, batch in enumerate(batches)]
        return Column(self._name, np.concatenate(batches), tuple(self._words), np.concatenate(codes))

    def _plain_numbers(self, cells: Sequence[str]) -> Array | None:
        """The fast path: the numbers, if `float` reads every cell just as `_read` would."""
        joined = "\0".join(cells)
        if "_" in joined or (self._mark != POINT and POINT in joined):
            return None
        if self._mark == COMMA and joined.count("\0") < len(cells):  # no cell holds the separator
            cells = joined.replace(COMMA, POINT).split("\0")
        try:
            numbers = np.fromiter(map(float, map(_AS_NAN.get, cells, cells)), np.float64, len(cells))
        except ValueError:
            return None
        # `float` also takes "inf" and the name "Nan", which are words.
        return numbers if MISSING.issuperset(compress(cells, (~np.isfinite(numbers)).tolist())) else None

    def _read(self, cell: str) -> tuple[float, int]:
        cell = tidy(cell)
        if cell in MISSING:
            return math.nan, NO_WORD
        number = None if cell in self._words else parse(cell, self._mark)
        if number is None:
            return math.nan, self._words.setdefault(cell, len(self._words))
        return number, NO_WORD


def column_of(name: str, cells: Sequence[str]) -> Column:
    builder = ColumnBuilder(name, POINT)
    builder.add(cells)
    return builder.finish()
