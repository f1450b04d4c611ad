"""Rows that sum up other rows, found by arithmetic, which works in any language."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data.names import counted
from peerfit.data.readers.footer import COLUMNS_JUDGED, ROWS, TOTAL, WITH_TOTAL
from peerfit.data.table import Column, Mask, Table, spell

_CHANCE = 2e-3  # that the last row of real data passes for a total
_LEAST_TERMS, _SAMPLE = 6, 100
_ROUNDING = 1e-4  # of a total, whose terms may be shown with fewer digits than were added


@np.errstate(all="ignore")  # a sum that overflows matches nothing
def without_totals(table: Table, used: Sequence[Column], unused: Sequence[Column]) -> Table:
    """The table without the rows that sum up others: subtotals, a total at the top, and a footer in any language."""
    numeric = [column.numbers for column in used[: 2 * COLUMNS_JUDGED] if not np.isnan(column.numbers[:ROWS]).all()]
    if not (numeric := numeric[:COLUMNS_JUDGED]):
        return table
    totals = _subtotals(numeric, _labelled([*used[:3], *unused[:3]], WITH_TOTAL, table.rows))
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
    if len(unseen := np.flatnonzero(_labelled(unused[:3], TOTAL, table.rows) & ~totals)):
        place = table.place(int(unseen[0]))
        notices.append(f"The row at {place} is labelled as a total, but is used as data. Remove such rows.")
    table = table.take(np.flatnonzero(~totals)) if totals.any() else table
    return replace(table, notices=(*table.notices, *notices))


def _labelled(columns: Sequence[Column], label: re.Pattern[str], rows: int) -> Mask:
    found = np.zeros(rows, bool)
    for column in columns:
        if column.codes is not None and re.search(r"tot|sum|gesamt|итого|[計计]", "".join(column.words).lower()):
            found |= np.array([*(bool(label.fullmatch(word)) for word in column.words), False])[column.codes]
    return found


def _outsize(numeric: list[Array]) -> Mask:
    """The rows that are far above most in two columns."""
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
