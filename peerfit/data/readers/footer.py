"""What people write under a table: totals and notes. Nothing else would show that a total is no observation."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record
from peerfit.data.readers.numerals import is_number, is_word, tidy
from peerfit.data.table import Column, Table

ROWS = 30  # the longest footer
_TOTAL = re.compile(
    r"(?i)(grand |sub-? ?|overall )?totals?([ :(].{0,30})?|(sum|summe|gesamt\w*|totaal|totale|итого|合計|合计):?"
)
_STATISTIC = re.compile(r"(?i)(mean|average|avg|median|min(imum)?|max(imum)?|count|sd|std\.? ?dev)\.?:?")
_LEAST_TERMS = 6


def find_footer(tail: Sequence[Record], builders: Sequence[ColumnBuilder]) -> tuple[int, str]:
    """Where in the table's last records the footer starts, and what it holds. `builders` has the rows before them."""
    start, holds = len(tail), ""
    for index in range(len(tail) - 1, 0 if not builders[0].rows else -1, -1):
        cells = tail[index].cells
        filled = [at for at, cell in enumerate(cells) if tidy(cell)]
        at = next((at for at in filled if is_word(cells[at])), None)
        if not filled:
            continue
        if at is None or at >= len(builders):
            break
        label = tidy(cells[at])
        if builders[at].has_seen(cells[at]) or any(row.cells[at : at + 1] == [cells[at]] for row in tail[:index]):
            break  # a level
        has_numbers = any(map(is_number, cells))
        if _TOTAL.fullmatch(label) and (has_numbers or label.isalpha()) and not _is_routine(tail[:index], at):
            start, holds = index, "totals"
        elif _STATISTIC.fullmatch(label) and has_numbers:
            if holds == "totals" or not builders[at].use.used:  # Average may also be a rare level
                start, holds = index, "totals"
        elif at != filled[0] or (has_numbers and 2 * len(filled) > len(builders)):
            break
        elif holds != "totals" and start <= index + 1 + _blanks_after(tail, index) and _is_note(cells, len(builders)):
            start, holds = index, "note"
    return start, holds


def without_unlabelled_total(table: Table, used: Sequence[Column]) -> Table:
    """A last row that is the sum of the others in two columns is a total, whatever it is called."""
    if sum(map(_ends_in_its_sum, used)) < 2:
        return table
    notice = f"Skipped the totals at {table.place(-1)}."
    return replace(table.take(np.arange(table.rows - 1)), notices=(*table.notices, notice))


def subtotal_notices(table: Table, unused: Sequence[Column]) -> list[str]:
    """A label in a column in use is seen as a level or a stray word, but one in an unused column would pass unseen."""
    for column in unused[:3]:
        for code, word in enumerate(column.words):
            if _TOTAL.fullmatch(word):
                row = int(np.argmax(column.codes == code))
                return [f"The row at {table.place(row)} is labelled as a total, but is used as data. Remove such rows."]
    return []


def _is_routine(above: Sequence[Record], at: int) -> bool:
    """Whether most rows are labelled as totals, as in a column of names such as Total knee and Total hip."""
    labels = [tidy(row.cells[at]) for row in above if at < len(row.cells)]
    return 2 * sum(bool(_TOTAL.fullmatch(label)) for label in labels) > len(labels)


def _blanks_after(tail: Sequence[Record], index: int) -> int:
    return next((count for count, row in enumerate(tail[index + 1 :]) if any(map(tidy, row.cells))), len(tail))


def _is_note(cells: list[str], width: int) -> bool:
    """A phrase that stands alone on its row, or that a comma in it has cut short of the table's width."""
    filled = [text for text in map(tidy, cells) if text]
    phrase = bool(re.search(r"^[#*(]|^```|: |:$", filled[0])) or " ".join(filled).count(" ") >= 2
    alone = len(filled) == 1 and (phrase or (len(cells) < width and " " in filled[0]))
    return width > 1 and (alone or (phrase and len(cells) < width and " " in filled[0]))


def _ends_in_its_sum(column: Column) -> bool:
    if not len(column.numbers) or not np.nan_to_num(last := column.numbers[-1]):
        return False
    above = column.numbers[:-1]
    total = above.sum()
    if np.isnan(total):
        total = np.nansum(above)
    if abs(total - last) > 1e-4 * abs(last) or np.count_nonzero(np.nan_to_num(above)) < _LEAST_TERMS:
        return False
    return bool(np.nanmax(np.abs(above)) < 0.45 * np.nansum(np.abs(above)))  # a doubling series ends in its sum too
