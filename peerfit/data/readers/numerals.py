"""Numbers as people write them. A file has one decimal mark; the other mark, a space or an apostrophe groups digits."""

import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

MISSING = frozenset(["", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "-nan", "NULL", "null"])
POINT, COMMA, UNKNOWN = ".", ",", ""

_CELLS_POLLED = 5_000
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_PLAIN_SPACES = dict.fromkeys(map(ord, "\xa0\u2009\u202f"), " ")
_PLAIN_SIGNS = {ord("−"): "-", ord("–"): "-", ord("’"): "'"}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_GRAMMARS = {POINT: _grammar(POINT, COMMA), COMMA: _grammar(COMMA, POINT)}
_TO_PYTHON = {POINT: str.maketrans("", "", ", '"), COMMA: str.maketrans(",", ".", ". '")}


def tidy(cell: str) -> str:
    """The cell without the differences that nobody can see."""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE | _PLAIN_SPACES).strip()


def parse(cell: str, mark: str) -> float | None:
    """The finite number in a tidy cell. If the mark is unknown, only a number that is the same under both."""
    if mark == UNKNOWN:
        number = parse(cell, POINT)
        return number if number == parse(cell, COMMA) else None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS) if _has_plain_digits(cell) else cell
    if not _GRAMMARS[mark].fullmatch(cell):
        return None
    number = float(cell.translate(_TO_PYTHON[mark]))
    return number if math.isfinite(number) else None


def _has_plain_digits(cell: str) -> bool:
    """False for 10² and ½, which normalizing would turn into other numbers."""
    return all(character.isdecimal() or not character.isnumeric() for character in cell)


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    return parse(cell, POINT) is not None or parse(cell, COMMA) is not None


def is_word(cell: str) -> bool:
    return tidy(cell) not in MISSING and not is_number(cell)


def find_mark(cells: Iterator[str], delimiter: str) -> tuple[str, str | None]:
    """The mark that most of the first telling cells use and, if none tells, the reading that custom suggests.

    Where there is no custom the mark is UNKNOWN, and a cell such as 1,234 stays a word, to be reported if it is used.
    """
    doubtful = set()
    while batch := list(islice(cells, _CELLS_POLLED)):
        votes = {POINT: 0, COMMA: 0}
        for cell in [tidy(cell) for cell in batch if POINT in cell or COMMA in cell]:
            marks = [mark for mark in votes if parse(cell, mark) is not None]
            if len(marks) == 1 or (marks and delimiter == COMMA and POINT in cell):  # there, 1.234 is no thousand
                votes[marks[0]] += 1
            elif marks:
                doubtful.add(POINT if POINT in cell else COMMA)
        if any(votes.values()):
            return max(votes, key=votes.__getitem__), None
    if not doubtful:
        return POINT, None
    if delimiter == ";" or (COMMA in doubtful and delimiter != COMMA):
        return UNKNOWN, None
    return POINT, "1,234 was read as 1234" if COMMA in doubtful else "1.234 was read as a little over 1"
