"""Numbers as people write them. A file has one decimal mark; the other mark, a space or an apostrophe groups digits."""

import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

MISSING = frozenset(["", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "-nan", "NULL", "null"])
POINT, COMMA, UNKNOWN = ".", ",", ""

_CELLS_POLLED = 5_000
_CURRENCY = (
    r"[A-Z]{0,3}\$|[¢£¤¥₠-⃀฿￥＄円元]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|TRY|BRL|MXN"
    r"|ZAR|KES|NGN|AED|SAR|ILS|HKD|SGD|KRW|IDR|THB|PHP|(?:kr|Rs|Rp|Fr|руб)\.?|zł|Kč|Ft|RM|KSh|S/"
)
_TOUCHING = (
    r"[%‰％℃]|°[CF]?|[kcmµμn]?m[23²³]?|[kmµμ]?g|[mcd][lL]|mmHg|lbs?|oz|ft|km/h|mph|ms|min|[kMG]?(?:Wh?|Hz)|[kKMGT]B"
)
# These are compiled when first needed, which for most files is never.
_WITH_UNIT = (
    rf"([-+−]?)(?:({_CURRENCY}|%) *)?([-+−]?[.,]?\d(?:[\d.,'’ ]{{0,30}}\d)?)"
    rf"(?: *((?:{_CURRENCY}|[^\W\d_]|[%‰％℃°/×\"'″′])(?:\S| (?!\d)){{0,24}}))?"
)
_NO_UNIT = r"st|nd|rd|th|/\d.*|[eE][-+]?\d+|.*\d{4}.*|[QqMWw]\d+"  # the rest of an ordinal, a number or a date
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


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a tidy cell such as $5, 5% or 5 mm. Any other cell is returned whole, with no unit.

    Whatever follows a number may be its unit. Only the whole column can tell, unless `is_plainly_unit` says so.
    """
    if not cell.strip("0123456789.,+- ") or not any(map(str.isdecimal, cell)):
        return cell, ""
    owed = cell.count("(") == 1 and bool(re.fullmatch(r"\D*\(.*\d.*\)\D*", cell))  # as accountants write -$5
    found = re.fullmatch(_WITH_UNIT, re.sub(r"[()]", "", cell) if owed else cell)
    unit = " ".join(filter(None, found.group(2, 4))) if found else ""
    if not found or not unit or re.fullmatch(_NO_UNIT, unit) or (owed and not is_symbol(unit)):
        return cell, ""
    return "-" * owed + found[1] + found[3], unit


def is_plainly_unit(unit: str, cell: str) -> bool:
    """Whether the unit is well known, or is one word that stands apart from its number. 3A is no quantity."""
    return is_symbol(unit) or bool(re.fullmatch(_TOUCHING, unit)) or unit == cell.rpartition(" ")[2]


def is_symbol(unit: str) -> bool:
    """Whether the unit is a currency or a percent sign, as a spreadsheet's number format adds."""
    return unit == "%" or re.fullmatch(_CURRENCY, unit) is not None


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    number, unit = split_unit(cell)
    cell = number if unit and is_symbol(unit) else cell
    return parse(cell, POINT) is not None or parse(cell, COMMA) is not None


def is_word(cell: str) -> bool:
    return tidy(cell) not in MISSING and not is_number(cell)


class MarkPoll:
    """Finds a file's decimal mark: the one that most of the first telling cells use."""

    def __init__(self, delimiter: str, mark: str = UNKNOWN) -> None:
        self.mark = mark
        self._delimiter = delimiter
        self._doubtful: set[str] = set()  # the marks seen in cells such as 1,234, which either reading explains

    def add(self, cells: Iterable[str]) -> None:
        marked = (split_unit(tidy(cell))[0] for cell in cells if POINT in cell or COMMA in cell)
        while self.mark == UNKNOWN and (batch := list(islice(marked, _CELLS_POLLED))):
            votes = {POINT: 0, COMMA: 0}
            for cell in batch:
                marks = [mark for mark in votes if parse(cell, mark) is not None]
                # Between commas, 1.234 is no thousand.
                if len(marks) == 1 or (marks and self._delimiter == COMMA and POINT in cell):
                    votes[marks[0]] += 1
                elif marks and (POINT in cell or COMMA in cell):
                    self._doubtful.add(POINT if POINT in cell else COMMA)
            if any(votes.values()):
                self.mark = max(votes, key=votes.__getitem__)

    def conclude(self, source: str) -> tuple[str, list[str]]:
        """The mark, by custom if no cell told it, and a notice if it is a guess.

        Where there is no custom the mark is UNKNOWN. A cell such as 1,234 then stays a word, and is reported if used.
        """
        if self.mark != UNKNOWN or not self._doubtful:
            return self.mark or POINT, []
        if self._delimiter == ";" or (COMMA in self._doubtful and self._delimiter != COMMA):
            return UNKNOWN, []
        reading = "1,234 was read as 1234" if COMMA in self._doubtful else "1.234 was read as a little over 1"
        return POINT, [f"In {source}, a number such as {reading}. If that is wrong, use --decimal comma."]
