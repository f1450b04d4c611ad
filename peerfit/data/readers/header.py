"""Finding where a grid's data starts: past any title, and past the header if there is one.

A header shows by its words above columns of numbers, or by holding the target's name. Where the first row could be
either names or data, the user is asked.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from peerfit.data.names import fold, position
from peerfit.data.options import DataOptions
from peerfit.data.readers.numerals import is_number, is_word, tidy
from peerfit.errors import InputError

_MOST_TITLE_ROWS = 50
_COLUMNS_JUDGED = 300


class Record(NamedTuple):
    line: int
    cells: list[str]


class Start(NamedTuple):
    title: int  # how many records come before the header, or before the data
    names: list[str] | None


def find_start(sample: list[Record], options: DataOptions, source: str) -> Start:
    """`sample` is the first records that are not blank."""
    rows = [record.cells for record in sample]
    top = _top(rows, options)
    if options.header == "auto":
        has_header = _is_header(rows[top], rows[top + 1 :], options.target)
        if has_header is None:
            raise InputError(
                f"Line {sample[top].line} of {source} could be a header or a row of data. "
                "Say which with --header yes or --header no."
            )
    else:
        has_header = options.header == "yes"
    if not has_header:
        return Start(top, None)
    names = [" ".join(tidy(cell).split()) for cell in rows[top]]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    return Start(top, names)


def _top(rows: list[list[str]], options: DataOptions) -> int:
    """The first row that is as wide as the table."""
    length = Counter(map(len, rows[::-1])).most_common(1)[0][0]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = sorted(filled)[len(filled) // 2]
    candidates = range(min(len(rows), _MOST_TITLE_ROWS))

    def is_wide(index: int) -> bool:
        return 2 * filled[index] > usual and len(rows[index]) >= length - 1

    def is_title(index: int) -> bool:
        row = rows[index]
        if not is_wide(index) and (is_word(row[0]) or not any(map(is_number, row[:_COLUMNS_JUDGED]))):
            # A header over row labels and one column fills only half of its cells.
            return not (len(row) == length == 2 and not row[0].strip())
        return False

    first = next((index for index in candidates if not is_title(index)), 0)
    if options.header == "no":
        return first
    # A title can hold delimiters too. It is then followed by a fuller row of names.
    for index in candidates[first:]:
        row = rows[index]
        if is_wide(index) and _names_target(row, options.target):
            return index
        if index > first and len(row) >= length and filled[index] >= usual:
            outranks = filled[index] > filled[first] or rows[first][0].startswith("#")
            names = not any(map(is_number, row[:_COLUMNS_JUDGED])) and any(
                _over_numbers(row, rows[index + 1 :], is_word)
            )
            return index if outranks and names else first
    return first


def _names_target(row: list[str], target: str | None) -> bool:
    return target is not None and not is_number(target) and fold(target) in (fold(tidy(cell)) for cell in row)


def _columns(row: list[str], below: list[list[str]]) -> list[tuple[str, list[str]]]:
    """Each cell of the row, with the cells below it."""
    return [
        (cell, [other[index] for other in below if index < len(other)])
        for index, cell in enumerate(row[:_COLUMNS_JUDGED])
    ]


def _over_numbers(row: list[str], below: list[list[str]], test: Callable[[str], bool]) -> list[bool]:
    """`test` of each of the row's cells that stands above a column of numbers."""
    return [
        test(cell)
        for cell, column in _columns(row, below[:20])
        if sum(map(is_number, column)) > sum(map(is_word, column))
    ]


def _is_header(row: list[str], below: list[list[str]], target: str | None) -> bool | None:
    if _names_target(row, target):
        return True
    by_position = target is not None and position(target, len(row)) is not None
    if not below:
        return not any(map(is_number, row))
    words, numbers = sum(_over_numbers(row, below, is_word)), sum(_over_numbers(row, below, is_number))
    if words:
        return True if words > numbers else None
    if numbers:
        counting = [tidy(cell) for cell in row if cell.strip()] == [str(index) for index in range(len(row))]
        return None if counting and len(row) > 2 else False  # pandas heads unnamed columns 0, 1, 2
    recurring = [cell in column for cell, column in _columns(row, below) if is_word(cell)]
    if 2 * sum(recurring) >= len(recurring):
        return False
    return None if by_position or any(recurring) else True
