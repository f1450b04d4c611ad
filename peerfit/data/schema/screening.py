"""Judging whether a column can be used as it stands. This runs on the device, before any level is shared.

- A column of both numbers and words is never given a type: either may be the mistake.
- Free text, dates and identifiers are refused without quoting them. A message quotes at most one short cell.
- `--categorical` overrides all but the limit on levels.
"""

import re

import numpy as np

from peerfit.data import limits
from peerfit.data.names import Roles, counted
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = (
    r"(?i)\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)(?!\d)|\d\d?:\d\d(?::\d\d|\s?[ap]m|$)"
    rf"|(?:\w+,? )?(?:\d\d?[-. ]+{_MONTH}[-, ]+\d\d|{_MONTH} \d\d?\w*,? \d{{4}})"
)
_DIGITS = r"(?:\d{1,3}(?:[., ']\d{3})+|\d+)"
_FIGURE = rf"[-+(]?[$€£¥₹]?\s?[-+]?{_DIGITS}(?:[.,]\d+)?\s?[$€£¥₹%]?[-)]?$"  # a number, but for its dress
_EITHER_MARK = rf"[-+]?{_DIGITS}?[.,]\d+$"
_PERSONAL = r".{60}|(?:\S+ ){5}|\S+@\S+\.|https?://"
_SAMPLE = 200


def mostly_distinct(distinct: int, cells: int) -> bool:
    """Whether values repeat too seldom to be levels."""
    return (distinct >= 10 and distinct > 0.9 * cells) or (distinct > 50 and distinct > 0.5 * cells)


def refuse_as_levels(kinds: dict[str, str], source: str, drop: tuple[str, ...]) -> InputError:
    """The error for columns that hold no levels, from each one's name and what it holds instead."""
    found = "; ".join(f"column {name!r} holds {kind}" for name, kind in list(kinds.items())[:8])
    names = ",".join([*drop, *kinds])
    return InputError(
        f"In {source}, {found}. Leave {'them' if len(kinds) > 1 else 'it'} out with "
        f"--drop {repr(names) if ' ' in names else names}, or use --categorical if the values really are levels."
    )


def screen(table: Table, roles: Roles, drop: tuple[str, ...], classify: bool) -> None:
    _screen_target(table, roles.target, roles.target.name in roles.categorical, classify)
    undeclared = [column for column in roles.features if column.words and column.name not in roles.categorical]
    kinds = {column.name: kind for column in undeclared if (kind := _kind_of_text(column))}
    if kinds:
        raise refuse_as_levels(kinds, table.source, drop)
    for column in undeclared:
        _require_one_type(table, column)
    for column in roles.features:
        if column.words or column.name in roles.categorical:
            limits.LEVELS.check(_distinct(column), f"Column {column.name!r} of {table.source}")


def stray_word(table: Table, column: Column, cure: str = "") -> InputError:
    """The error for the first word in a column that should hold numbers."""
    is_word = column.is_word
    row, others = int(is_word.argmax()), int(is_word.sum()) - 1
    word = column.cell(row)
    if re.match(_EITHER_MARK, word):
        cause = "has a point or comma that may or may not be the decimal mark"
        cure = "Say which mark the file uses with --decimal point or --decimal comma, or correct the value."
    else:
        cause = "is not a finite number" if word.lstrip("+-").lower() in ("inf", "infinity") else "is not a number"
        if re.match(_FIGURE, word):
            cure = "Save the column as plain numbers, such as -5.2, or name it in --drop or --categorical."
    shown = repr(word if len(word) <= 30 else word[:30] + "…")
    more = f" (the column has {counted(others, 'more such value')})" if others else ""
    return InputError(f"{table.place(row)}, column {column.name!r}: {shown} {cause}{more}. {cure or 'Correct it.'}")


def _screen_target(table: Table, target: Column, declared: bool, classify: bool) -> None:
    subject = f"The target {target.name!r} of {table.source}"
    if not classify:
        if target.is_number.any() or _mostly(_FIGURE, target):
            if target.words:
                raise stray_word(table, target, "Correct it, or name it in --missing.")
        elif target.words:
            raise InputError(f"{subject} holds text, and this loss needs numbers. Use --loss logistic or softmax.")
        return
    distinct = _distinct(target)
    if not declared:
        fractions = distinct > 10 and bool(np.any(target.numbers % 1 > 0))
        if fractions or mostly_distinct(distinct, int(target.present.sum())):
            raise InputError(
                f"{subject} has {distinct:,} different values, which do not look like classes. {limits.CLASSES.cure} "
                "If they are classes, name the target in --categorical."
            )
        if target.words and target.is_number.any():
            _require_one_type(table, target)
    limits.CLASSES.check(distinct, subject)


def _require_one_type(table: Table, column: Column) -> None:
    numbers, words = int(column.is_number.sum()), int(column.is_word.sum())
    as_levels = "If the column's values are levels, name it in --categorical"
    if numbers >= words or (numbers and len(column.words) == 1) or _mostly(_FIGURE, column):
        raise stray_word(
            table, column, f"Correct it, or name it in --missing. {as_levels}; if it is not needed, in --drop."
        )
    if numbers:
        row = int(column.is_number.argmax())
        raise InputError(
            f"{table.place(row)}, column {column.name!r} holds a number, but most of the column is text, as on "
            f"{table.line_word} {table.lines[column.is_word.argmax()]}. {as_levels}; "
            "if not, correct it, name the text in --missing, or leave the column out with --drop."
        )


def _kind_of_text(column: Column) -> str | None:
    """What the words are, if they are not levels."""
    words = int(column.is_word.sum())
    numbers = int(column.is_number.sum())
    if numbers and (len(column.words) < 10 or 10 * words < numbers):
        return None  # stray words
    if _mostly(_DATE, column):
        return "dates or times"
    if _mostly(_FIGURE, column):
        return None
    if mostly_distinct(len(column.words), words) or (len(column.words) == words and _mostly(_PERSONAL, column)):
        return "free text or identifiers"
    return None


def _mostly(pattern: str, column: Column) -> bool:
    sample = column.words[:_SAMPLE]
    return 2 * sum(bool(re.match(pattern, word[:100])) for word in sample) > len(sample)


def _distinct(column: Column) -> int:
    return len(column.words) + len(np.unique(column.numbers[column.is_number]))
