"""Columns whose values have types: those of arrays, data frames, Parquet and statistics packages.

All these sources come through here, so a frame and its file give one model. Text is read as in a CSV file, a boolean is
0 or 1, a duration is its seconds, and a pandas `category` has levels, in its own order, even if they are numbers.
"""

import datetime
from collections.abc import Collection, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from peerfit.data.readers.cells import Use
from peerfit.data.readers.json_lines import NESTED
from peerfit.data.readers.numerals import POINT
from peerfit.data.readers.reading import Reading
from peerfit.data.table import Column, Indices, no_numbers
from peerfit.errors import InputError

_EXACT = 2**53  # whole numbers up to here have a float of their own
_SECOND = np.timedelta64(1, "s")
_BATCH_ROWS = 50_000


class _Nested(Exception):
    pass


def column_of(use: Use, values: Any, reading: Reading) -> Column:
    """`values` is a list, a numpy array, or a series that converts to one."""
    if str(getattr(values, "dtype", "")) == "category":
        categories = getattr(values, "cat", values)
        distinct = categories.categories
        distinct = distinct.astype(str) if str(distinct.dtype).startswith("interval") else distinct  # keeps their order
        return coded_column(use, _as_array(distinct), np.asarray(categories.codes), reading, ordered=True)
    if str(getattr(values, "dtype", None) or getattr(values, "type", "")).startswith("dictionary<"):
        return dictionary_column(use, values, reading, ordered=True)
    array = _as_array(values)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputError(
            f"{use.name!r} must hold one real number or word for each row; it is {array.dtype}{array.shape}."
        )
    if array.dtype.kind == "m":
        array = array / _SECOND
    too_long = array.dtype.kind in "iu" and max(int(array.max(initial=0)), -int(array.min(initial=0))) > _EXACT
    if array.dtype.kind in "biuf" and not too_long and not np.isinf(array).any():
        return Column(use.name, array.astype(np.float64))
    if array.dtype.kind == "M":
        distinct, which = np.unique(array, return_inverse=True)
        return coded_column(use, distinct, which, reading)
    builder, is_text, mark = reading.builder(use), False, reading.mark or POINT
    try:
        for start in range(0, len(array), _BATCH_ROWS):
            cells = array[start : start + _BATCH_ROWS].tolist()
            is_text = is_text or str in map(type, cells)
            builder.add([cell if type(cell) is str else _text(cell, mark) for cell in cells], mark)
    except _Nested:
        return nested_column(use, len(array), reading)
    return reading.finish_typed(builder, is_text=is_text)


def coded_column(
    use: Use, distinct: Collection[Any], which: Indices, reading: Reading, ordered: bool = False
) -> Column:
    """The column whose rows are these indices into `distinct`, where -1 is a missing value."""
    builder = reading.builder(use._replace(categorical=use.categorical or ordered))
    mark = reading.mark or POINT
    try:
        builder.add_coded([_text(cell, mark) for cell in distinct], which, mark)
    except _Nested:
        return nested_column(use, len(which), reading)
    is_text = any(isinstance(cell, str) for cell in distinct)
    return replace(reading.finish_typed(builder, is_text=is_text, ordered=ordered), categorical=ordered)


def dictionary_column(use: Use, values: Any, reading: Reading, ordered: bool) -> Column:
    """`values` is an Arrow dictionary array, or a series that holds one."""
    import pyarrow

    chunks = values if isinstance(values, pyarrow.ChunkedArray) else pyarrow.table({"": values}).column(0)
    coded = chunks.unify_dictionaries().combine_chunks()
    which = coded.indices.cast(pyarrow.int32()).fill_null(-1).to_numpy()
    return coded_column(use, coded.dictionary.to_pylist(), which, reading, ordered)


def nested_column(use: Use, rows: int, reading: Reading) -> Column:
    reading.refuse(use, NESTED)
    return Column(use.name, no_numbers(rows))


def _as_array(values: Any) -> Any:
    """numpy would give every string the room of the longest, and make floats of long whole numbers beside a gap."""
    if isinstance(values, list | tuple) and not all(isinstance(value, float) for value in values):
        return np.fromiter(values, object, len(values))
    if str(getattr(values, "dtype", "")) in ("Int64", "UInt64", "int64[pyarrow]") and values.isna().any():
        return np.asarray(values.astype(object))
    if np.ma.isMaskedArray(values):
        return np.array(values.tolist(), object)
    return np.asarray(values)


def _text(cell: Any, mark: str) -> str:
    """The cell as a text file with this decimal mark would hold it."""
    if cell is None or isinstance(cell, str):
        return cell or ""
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    if isinstance(cell, float | np.floating):
        return repr(float(cell)).replace(POINT, mark)
    if isinstance(cell, Decimal):
        return str(cell).replace(POINT, mark)
    if isinstance(cell, list | tuple | set | Mapping | np.ndarray):
        raise _Nested
    if isinstance(cell, bytes):
        try:
            return cell.decode()  # some programs store text as bytes
        except UnicodeDecodeError:
            raise _Nested from None
    if str(cell) == "NaT":
        return ""
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return _text(cell / _SECOND if isinstance(cell, np.timedelta64) else cell.total_seconds(), mark)
    if isinstance(cell, datetime.datetime):
        cell = np.datetime64((cell.astimezone(datetime.UTC) if cell.tzinfo else cell).replace(tzinfo=None))
    return str(np.datetime_as_string(cell, "auto") if isinstance(cell, np.datetime64) else cell)
