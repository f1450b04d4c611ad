"""What people write under a table: totals and notes. Nothing else would show that a total is no observation.

This goes by the look of the last records, before they can spoil a column's type. `totals` then goes by arithmetic.
"""

import re
from collections.abc import Sequence
from statistics import median_low

from peerfit.data.readers.cells import ColumnBuilder
from peerfit.data.readers.header import Record
from peerfit.data.readers.numerals import is_number, is_word, tidy

ROWS = 60  # the longest footer
_SUM = r"(grand |sub-? ?|overall )?totals?|sum|\w*summe|gesamt\w*|totaal|totale|итого|[合小][計计]"
TOTAL = re.compile(rf"(?i)({_SUM})[ *]*(:.*|\(.*\))?")
_AVERAGE = re.compile(r"(?i)(mean|average|avg|median)\.?:?")
# These may also name a person, a state or an operation: Max, SD, Total knee.
_STATISTIC = re.compile(r"(?i)(mean|average|avg|median|min(imum)?|max(imum)?|count|n|sd|std\.? ?dev)\.?:?")
WITH_TOTAL = re.compile(rf"(?i)({_SUM})\b.{{0,40}}|.{{0,40}}\b({_SUM}):?")
COLUMNS_JUDGED = 12


def find_footer(tail: Sequence[Record], sample: Sequence[Record], builders: Sequence[ColumnBuilder]) -> tuple[int, str]:
    """Where in the table's last records the footer starts, and what it holds. `builders` has the rows before them."""
    rows = [record.cells for record in sample[:20]]
    usual = median_low([len(_filled(row)) for row in rows] or [0])
    numeric = {
        at
        for at, builder in enumerate(builders[:COLUMNS_JUDGED])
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
            (TOTAL.fullmatch(label) and (has_numbers or label.isalpha()))
            or (has_numbers and has_gaps and WITH_TOTAL.fullmatch(label))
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


def _filled(cells: list[str]) -> list[int]:
    return [at for at, cell in enumerate(cells) if tidy(cell)]


def _is_note(cells: list[str], width: int) -> bool:
    """A phrase that stands alone on its row, or that a comma in it has cut short of the table's width."""
    filled = [text for text in map(tidy, cells) if text]
    phrase = bool(re.search(r"^[#*(]|^```|: |:$", filled[0])) or " ".join(filled).count(" ") >= 2
    alone = len(filled) == 1 and (phrase or (len(cells) < width and " " in filled[0]))
    is_figures = 2 * len(filled) > width and any(map(is_number, filled))
    return width > 1 and (alone or (phrase and len(cells) < width and " " in filled[0] and not is_figures))
