"""Excel's .xlsx files, through openpyxl. A sheet is read as a grid, like a CSV; a formula gives its saved value."""

import warnings
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

from peerfit.config.data_options import DataOptions
from peerfit.data.names import fold, quoted
from peerfit.data.readers.grid import SAMPLE_ROWS, Records, decimal_mark, read_grid
from peerfit.data.readers.numerals import COMMA, UNKNOWN
from peerfit.data.table import Table
from peerfit.errors import InputError


def read(file: BinaryIO, name: str, options: DataOptions) -> Table:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which are not data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        try:
            return _read_sheet(_choose_sheet(book.worksheets, name, options.sheet), name, options)
        finally:
            book.close()


def _choose_sheet(sheets: list[Any], name: str, wanted: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record them wrongly
    if wanted is not None:
        found = [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
        if not found:
            raise InputError(f"{name} has no sheet {wanted!r}. Its sheets are {quoted(s.title for s in sheets)}.")
        return found[0]
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _width(sheet) > 1]
    if len(tables) > 1:
        raise InputError(f"{name} has tables on the sheets {quoted(s.title for s in tables)}. Choose one with --sheet.")
    return (tables or sheets)[0]


def _width(sheet: Any) -> int:
    return max(map(len, islice(sheet.values, SAMPLE_ROWS)), default=0)


def _read_sheet(sheet: Any, name: str, options: DataOptions) -> Table:
    width = _width(sheet)
    # Only numbers that were typed as text have a decimal mark. True numbers are spelt to match it.
    typed = (cell for row in islice(sheet.values, SAMPLE_ROWS) for cell in row if isinstance(cell, str))
    notices: list[str] = []
    mark = decimal_mark(typed, options, "\t", name, notices)
    if mark == UNKNOWN:
        raise InputError(f"{name} has numbers such as 1,234 stored as text. Give --decimal point or --decimal comma.")

    def text(cell: Any) -> str:
        return "" if cell is None else repr(cell).replace(".", mark) if isinstance(cell, float) else str(cell)

    def records() -> Records:
        for number, row in enumerate(sheet.values, 1):
            yield number, [*map(text, row), *[""] * (width - len(row))]

    table = read_grid(records, name, replace(options, decimal="comma" if mark == COMMA else "point"), "\t", "row")
    return replace(table, notices=(*notices, *table.notices))
