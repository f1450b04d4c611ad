"""What people write under a table: totals and notes. Nothing else would show that a total is no observation.

`find_footer` goes by the look of the last records, before they can spoil a column's type. `without_totals` then goes by
arithmetic, which works in any language.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data.names import counted
from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record
from peerfit.data.readers.numerals import is_number, is_word, tidy
from peerfit.data.table import Column, Mask, Table, spell

ROWS = 60  # the longest footer
_SUM = r"(grand |sub-? ?|overall )?totals?|sum|\w*summe|gesamt\w*|totaal|totale|итого|[合小][計计]"
_TOTAL = re.compile(rf"(?i)({_SUM})[ *]*(:.*|\(.*\))?")
_AVERAGE = re.compile(r"(?i)(mean|average|avg|median)\.?:?")
# These may also name a person, a state or an operation: Max, SD, Total knee.
_STATISTIC = re.compile(r"(?i)(mean|average|avg|median|min(imum)?|max(imum)?|count|n|sd|std\.? ?dev)\.?:?")
_WITH_TOTAL = re.compile(rf"(?i)({_SUM})\b.{{0,40}}|.{{0,40}}\b({_SUM}):?")
_COLUMNS_JUDGED = 12
_CHANCE = 2e-3  # that the last row of real data passes for a total
_LEAST_TERMS, _SAMPLE = 6, 100
_ROUNDING = 1e-4  # of a total, whose terms may be shown with fewer digits than were added


def find_footer(tail: Sequence[Record], sample: Sequence[Record], builders: Sequence[ColumnBuilder]) -> tuple[int, str]:
    """Where in the table's last records the footer starts, and what it holds. `builders` has the rows before them."""
    rows = [record.cells for record in sample[:20]]
    usual = median_low([len(_filled(row)) for row in rows] or [0])
    numeric = {
        at
        for at, builder in enumerate(builders[:_COLUMNS_JUDGED])
        if builder.use.used and 2 * sum(is_number(row[at]) for row in rows if at < len(row)) > len(rows)
    }
    start, holds, only_notes = len(tail), "", True
    for index in reversed(range(len(tail))):
        cells = tail[index].cells
        if not (filled := _filled(cells)):
            continue
        words = [at for at in filled if at < len(builders) and is_word(cells[at])]
        at = words[0] if words else 0
        is_level = builders[at].has_seen(cells[at]) or any(
            row.cells[at : at + 1] == [cells[at]] for row in tail[:index]
        )
        label = "" if is_level else tidy(cells[at])
        has_numbers, has_gaps = any(map(is_number, cells)), len(filled) < usual
        is_statistic = has_numbers and _STATISTIC.fullmatch(label)
        if (
            (_TOTAL.fullmatch(label) and (has_numbers or label.isalpha()))
            or (has_numbers and has_gaps and _WITH_TOTAL.fullmatch(label))
            or (is_statistic and (has_gaps or holds == "totals"))
            or (is_statistic and _AVERAGE.fullmatch(label) and not builders[at].use.used)  # it may be a rare level
        ):
            start, holds, only_notes = index, "totals", False
        elif label and words[:1] == filled[:1] and _is_note(cells, len(builders)):
            start, holds = (index, "note") if only_notes else (start, holds)
        elif is_statistic or 2 * len(filled) <= usual or label.endswith(":") or (label and numeric.intersection(words)):
            only_notes = False  # no row of data, if there is a total above it
        else:
            break
    return start, holds


@np.errstate(all="ignore")  # a sum that overflows matches nothing
def without_totals(table: Table, used: Sequence[Column], unused: Sequence[Column]) -> Table:
    """The table without the rows that sum up others: subtotals, a total at the top, and a footer in any language."""
    numeric = [column.numbers for column in used[: 2 * _COLUMNS_JUDGED] if column.is_number[:ROWS].any()]
    if not (numeric := numeric[:_COLUMNS_JUDGED]):
        return table
    totals = _subtotals(numeric, _labelled([*used[:3], *unused[:3]], _WITH_TOTAL, table.rows))
    totals = totals if totals.any() else _subtotals(numeric, _outsize(numeric[:4]), _CHANCE / 4)
    last = _summaries([np.where(totals, np.nan, numbers) for numbers in numeric] if totals.any() else numeric)
    totals[last] = True
    notices = []
    if len(rows := np.flatnonzero(totals)):
        more = f", and {counted(len(rows) - 1, 'more such row')}" * (len(rows) > 1)
        notices.append(f"Skipped the totals at {table.place(int(rows[0]))}{more}.")
        below = slice(rows[-1] + 1, None)
        if np.isnan([numbers[below] for numbers in numeric]).any(axis=0).all():  # only notes
            totals[below] = True
        elif last:
            notices.append(f"The rows under the totals at {table.place(int(rows[-1]))} are used as data.")
    # A label in a column in use is seen as a level or a stray word, but one in an unused column would pass unseen.
    if len(unseen := np.flatnonzero(_labelled(unused[:3], _TOTAL, table.rows) & ~totals)):
        place = table.place(int(unseen[0]))
        notices.append(f"The row at {place} is labelled as a total, but is used as data. Remove such rows.")
    table = table.take(np.flatnonzero(~totals)) if totals.any() else table
    return replace(table, notices=(*table.notices, *notices))


def _filled(cells: list[str]) -> list[int]:
    return [at for at, cell in enumerate(cells) if tidy(cell)]


def _is_note(cells: list[str], width: int) -> bool:
    """A phrase that stands alone on its row, or that a comma in it has cut short of the table's width."""
    filled = [text for text in map(tidy, cells) if text]
    phrase = bool(re.search(r"^[#*(]|^```|: |:$", filled[0])) or " ".join(filled).count(" ") >= 2
    alone = len(filled) == 1 and (phrase or (len(cells) < width and " " in filled[0]))
    is_figures = 2 * len(filled) > width and any(map(is_number, filled))
    return width > 1 and (alone or (phrase and len(cells) < width and " " in filled[0] and not is_figures))


def _labelled(columns: Sequence[Column], label: re.Pattern[str], rows: int) -> Mask:
    found = np.zeros(rows, bool)
    for column in columns:
        if column.codes is not None and re.search(r"tot|sum|gesamt|итого|[計计]", "".join(column.words).lower()):
            found |= np.array([*(bool(label.fullmatch(word)) for word in column.words), False])[column.codes]
    return found


def _outsize(numeric: list[Array]) -> Mask:
    """The rows that are far above most in two columns, and too large to equal a sum by chance."""
    count = np.zeros(len(numeric[0]), np.int8)
    for numbers in numeric:
        sizes = np.sort(np.nan_to_num(abs(numbers[:1000])))
        count += numbers > max(2.2 * sizes[3 * len(sizes) // 4], 50)
    return count > 1


def _subtotals(numeric: list[Array], suspects: Mask, most_chance: float = 1.0) -> Mask:
    """The suspects that add up the run of rows above or below them, or all rows, if most of them do."""
    rows, found = np.flatnonzero(suspects), np.zeros(len(suspects), bool)
    if not len(rows) or 2 * len(rows) >= len(suspects):
        return found
    if len(rows) > _SAMPLE:  # so many are seldom subtotals, and the first of them show that at little cost
        first = slice(rows[_SAMPLE])
        if not _subtotals([numbers[first] for numbers in numeric], suspects[first], most_chance).any():
            return found
    agreeing, filled = np.zeros((3, len(rows))), np.zeros(len(rows))
    matched: list[float] = []
    for numbers in numeric:
        running = np.cumsum(np.where(suspects, 0, np.nan_to_num(numbers)))
        runs, stated = np.diff([0, *running[rows], running[-1]]), np.nan_to_num(numbers[rows])
        sums = np.array([runs[:-1], runs[1:], np.full(len(rows), running[-1])])
        matches = abs(sums - stated) < _ROUNDING * abs(stated)
        agreeing, filled = agreeing + matches, filled + (stated != 0)
        # A value that other rows hold too, such as a code for "unknown", is no evidence.
        if len(evidence := stated[matches.any(axis=0)][:ROWS]):
            matched += evidence[~np.isin(evidence, numbers[~suspects])].tolist()
    adds_up = agreeing.max(axis=0) >= np.clip(filled, 1, 2)
    found[rows] = adds_up & (2 * np.count_nonzero(adds_up) > len(rows) and _chance(matched) <= most_chance)
    return found


def _chance(sums: Iterable[float]) -> float:
    """That numbers as round as these all equal their sums by accident. Multiples of ten do so together."""
    digits = {f"{abs(value):.8e}".partition("e")[0].replace(".", "").rstrip("0") for value in sums}
    return math.prod(1 / int(each) for each in digits)


def _summaries(numeric: list[Array]) -> list[int]:
    """Those of the last rows that hold the sums or the means of the rows above, more exactly than chance would."""
    first = max(len(numeric[0]) - ROWS, 3)
    above = [numbers[:first] for numbers in numeric]
    above = [numbers[~np.isnan(numbers)] if np.isnan(numbers.sum()) else numbers for numbers in above]
    total, count = np.array([[numbers.sum(), len(numbers)] for numbers in above]).T
    low, high = np.array([[each[:1000].min(initial=np.inf), each[:1000].max(initial=-np.inf)] for each in above]).T
    terms = np.array([np.count_nonzero(np.nan_to_num(numbers[:1000])) - 1 for numbers in numeric])
    found = []
    for row, stated in enumerate(np.transpose([numbers[first:] for numbers in numeric]), first):
        step = np.array([max(10.0 ** -len(spell(x).partition(".")[2]), 1e-9 * abs(x)) for x in stated.tolist()])
        is_sum = abs(total - stated) < _ROUNDING * abs(stated)
        is_mean = abs(total / np.maximum(count, 1) - stated) <= 0.501 * step
        dwarfs = abs(stated) > 2.2 * np.maximum(abs(low), abs(high))  # a doubling series ends in its sum too
        varies = is_mean & (high > low) & (stated != 0)  # 0 is near the mean of any sparse or centred column
        below = int(np.isfinite([numbers[row + 1 :] for numbers in numeric]).all(axis=0).sum())  # complete rows
        chance = _chance(stated[is_sum].tolist()) * (1 + below) ** 2 if (is_sum & dwarfs).any() else 1.0
        ends_in_sums = not below and (is_sum & dwarfs & (terms >= _LEAST_TERMS)).sum() > 1
        has_means = (is_mean | np.isnan(stated)).all() and varies.sum() > 1
        if chance < _CHANCE or ends_in_sums or (has_means and np.prod(step[varies] / (high - low)[varies]) < 1e-6):
            found.append(row)
        else:
            total, count = total + np.nan_to_num(stated), count + ~np.isnan(stated)
            low, high = np.fmin(low, stated), np.fmax(high, stated)
    return found
