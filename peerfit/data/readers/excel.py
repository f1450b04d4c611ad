"""Excel's .xlsx files, through openpyxl. A sheet is read as a grid, like a CSV; a formula gives its saved value."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

from peerfit.data.names import fold, quoted
from peerfit.data.readers.compression import BLOCK
from peerfit.data.readers.grid import SAMPLE_ROWS, find_layout, read_grid, voters
from peerfit.data.readers.header import Record
from peerfit.data.readers.numerals import POINT, UNKNOWN, MarkPoll
from peerfit.data.readers.reading import Reading
from peerfit.data.table import Table
from peerfit.errors import InputError

_FORMULA = re.compile(rb"[<:]f[ >]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def recognize(archive: zipfile.ZipFile, name: str) -> bool:
    """Whether the archive is a workbook. Its near relatives are refused by name."""
    members = archive.namelist()
    if "mimetype" in members and "content.xml" in members:
        raise InputError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" not in members:
        return False
    if "_rels/.rels" in members and b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
        raise InputError(f"{name} is a Strict Open XML file. Save it as an ordinary Excel Workbook (.xlsx), or as CSV.")
    if b"worksheet+xml" not in archive.read("[Content_Types].xml") and "xl/workbook.xml" not in members:
        raise InputError(f"{name} is an Office file, but not an .xlsx workbook. Save the table as .xlsx or CSV.")
    return True


def read(file: BinaryIO, archive: zipfile.ZipFile, reading: Reading) -> Table:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not data
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheet = _choose_sheet(book.worksheets, reading.source, reading.options.sheet)
            table, used = _read_sheet(sheet, reading)
            if _holds(archive, _FORMULA):
                with closing(openpyxl.load_workbook(file, read_only=True)) as with_formulas:
                    empty, zeros = _uncalculated(sheet, with_formulas[sheet.title])
                table = _judge_formulas(table, used, empty, zeros, _holds(archive, _RECALCULATE))
    return table


def _choose_sheet(sheets: list[Any], name: str, wanted: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record them wrongly
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.title == wanted]
        found = found or [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
        if not found:
            raise InputError(f"{name} has no sheet {wanted!r}. Its sheets are {quoted(s.title for s in sheets)}.")
        return found[0]
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _width(sheet) > 1]
    if len(tables) > 1:
        raise InputError(f"{name} has tables on the sheets {quoted(s.title for s in tables)}. Choose one with --sheet.")
    return (tables or sheets)[0]


def _width(sheet: Any) -> int:
    return max(map(len, islice(sheet.values, SAMPLE_ROWS)), default=0)


def _read_sheet(sheet: Any, reading: Reading) -> tuple[Table, set[int]]:
    """The table, and the positions of the columns in use, from 1."""
    width = _width(sheet)

    def records(mark: str) -> Iterator[Record]:
        done = 0  # the empty rows after the last filled one are only formatting
        for number, row in enumerate(sheet.values, 1):
            if any(cell is not None for cell in row):
                yield from (Record(empty, [""] * width) for empty in range(done + 1, number))
                yield Record(number, [*(_text(cell, mark) for cell in row), *[""] * (width - len(row))])
                done = number

    layout = find_layout(records(POINT), reading, "row")
    # Only numbers that were typed as text have a decimal mark. True numbers are spelt to match it.
    poll, deciding = MarkPoll("\t", reading.mark), voters(layout, reading)
    first_rows = islice(sheet.values, layout.start - 1, layout.start - 1 + SAMPLE_ROWS)
    poll.add(row[at] for row in first_rows for at in deciding if at < len(row) and isinstance(row[at], str))
    mark, guesses = poll.conclude(reading.source)
    reading.notices += guesses
    if mark == UNKNOWN:
        raise InputError(
            f"{reading.source} has numbers such as 1,234 stored as text. Give --decimal point or --decimal comma."
        )
    table = read_grid(records(mark), layout, reading, MarkPoll("\t", mark), "row")
    used = {at for at, use in enumerate(reading.uses(layout.labels(), layout.named), 1) if use.used}
    return replace(table, dialect=(("format", "Excel"), ("sheet", sheet.title), *table.dialect)), used


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, datetime.timedelta):
        cell = cell.total_seconds()
    return "" if cell is None else repr(cell).replace(".", mark) if isinstance(cell, float) else str(cell)


def _holds(archive: zipfile.ZipFile, pattern: re.Pattern[bytes]) -> bool:
    """A look at the raw XML, which spares most workbooks a second pass through openpyxl."""
    for name in archive.namelist():
        if name.endswith(".xml"):
            with archive.open(name) as part:
                overlap = b""
                while block := part.read(BLOCK):
                    if pattern.search(overlap + block):
                        return True
                    overlap = block[-32:]
    return False


def _uncalculated(values: Any, formulas: Any) -> tuple[list[Any], list[Any]]:
    """The cells whose formula has no saved value, and those of the columns in which every formula gives 0."""
    formulas.reset_dimensions()
    empty, zeros, calculated = [], [], set()
    for saved_row, row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for saved, cell in zip(saved_row, row, strict=True):
            if cell.data_type != "f":
                continue
            if saved.value is None and saved.data_type == "n":  # a formula that gives "" has a text type
                empty.append(cell)
            elif saved.value == 0:
                zeros.append(cell)
            else:
                calculated.add(cell.column)
    return empty, [cell for cell in zeros if cell.column not in calculated]


def _judge_formulas(table: Table, used: set[int], empty: list[Any], zeros: list[Any], is_stale: bool) -> Table:
    """Some programs save no value for a formula. Others save 0, and most of those mark the workbook as stale."""
    rows = set(table.lines.tolist())
    cure = "Open the workbook in Excel or LibreOffice, recalculate it and save it."
    for cell in empty + zeros:
        if cell.row in rows and cell.column in used:
            place = f"{cell.coordinate} of {table.source}"
            if is_stale or cell in empty:
                raise InputError(f"Cell {place} holds a formula that was never calculated, so it has no value. {cure}")
            notice = f"Every formula in the column of cell {place} gives 0, as if it was never calculated. {cure}"
            return replace(table, notices=(*table.notices, notice))
    return table
