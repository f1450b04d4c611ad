"""Tables from arrays, scipy sparse matrices and data frames. No library is imported to recognize its own objects.

Text is read as in a file. A boolean is 0 or 1, and a pandas `category` column has levels even if they are numbers.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.names import counted, fold
from peerfit.data.readers.cells import column_of
from peerfit.data.readers.numerals import tidy
from peerfit.data.table import Column, Sparse, Table
from peerfit.errors import InputError


def as_table(X: Any, y: Any, options: DataOptions, source: str = "X") -> Table:
    """`y` may be None, if `options.target` names a column of X or there is no target."""
    if hasattr(X, "tocsr"):
        table = _from_sparse(X, source)
    elif isinstance(X, Mapping) or hasattr(X, "columns"):
        names = list(X) if isinstance(X, Mapping) else list(getattr(X, "column_names", X.columns))
        values = [series for _, series in X.items()] if hasattr(X, "items") else [X[name] for name in names]
        table = from_columns([str(name) for name in names], values, source)
    else:
        by_column = bool(options.categorical) or (y is None and options.target is not None)
        table = _from_array(X, by_column, source)
    if not table.rows:
        raise InputError(f"{source} has no rows.")
    return table if y is None else _with_target(table, y, options)


def from_columns(names: list[str] | None, values: list[Any], source: str) -> Table:
    limits.COLUMNS.check(len(values), source)
    labels = [" ".join(tidy(name).split()) for name in names] if names else [""] * len(values)
    columns = tuple(_column(labels[index] or str(index + 1), cells) for index, cells in enumerate(values))
    if len(lengths := {len(column.numbers) for column in columns}) > 1:
        raise InputError(f"The columns of {source} differ in length, from {min(lengths):,} to {max(lengths):,}.")
    return _table(source, max(lengths, default=0), columns=columns, named=names is not None)


def _table(source: str, rows: int, **content: Any) -> Table:
    return Table(source=source, lines=np.arange(1, rows + 1), line_word="row", **content)


def _from_array(X: Any, by_column: bool, source: str) -> Table:
    try:
        array = np.asarray(X)
    except ValueError:
        raise InputError(f"The rows of {source} differ in length.") from None
    if array.dtype.names:
        return from_columns(list(array.dtype.names), [array[name] for name in array.dtype.names], source)
    if array.ndim != 2:
        raise InputError(f"{source} must have rows and columns, but its shape is {array.shape}. Reshape it.")
    if np.ma.isMaskedArray(X):
        array = np.where(np.ma.getmaskarray(X), np.nan, array)
    if by_column or array.dtype.kind not in "biuf":
        return from_columns(None, list(array.T), source)
    limits.FEATURES.check(array.shape[1], source)
    matrix = np.asarray(array, np.float64)
    if np.isinf(matrix).any():
        row, position = np.argwhere(np.isinf(matrix))[0]
        raise _infinite(source, row, position + 1)
    return _table(source, len(matrix), matrix=matrix, named=False)


def _from_sparse(X: Any, source: str) -> Table:
    if len(X.shape) != 2 or X.dtype.kind not in "biuf":
        raise InputError(f"{source} must be a matrix of real numbers.")
    limits.FEATURES.check(X.shape[1], source)
    rows = X.tocsr().astype(np.float64)  # a copy
    rows.sum_duplicates()
    matrix = Sparse(rows.indptr.astype(np.int64), rows.indices + 1, rows.data, X.shape[1], open_ended=False)
    if len(infinite := np.flatnonzero(np.isinf(matrix.values))):
        raise _infinite(source, matrix.entry_rows()[infinite[0]], matrix.features[infinite[0]])
    return _table(source, X.shape[0], matrix=matrix, named=False)


def _infinite(source: str, row: int, feature: int) -> InputError:
    return InputError(f"{source}, row {row + 1}, column {feature} (counting from 1) is infinite. Correct it.")


def _with_target(table: Table, y: Any, options: DataOptions) -> Table:
    own_name = getattr(y, "name", None)
    name = options.target or (tidy(own_name) if isinstance(own_name, str) else "") or "y"
    taken = {fold(column.name) for column in table.columns}
    if options.target and fold(name) in taken:
        raise InputError(f"Both y and the target column {name!r} were given. Give one of them.")
    while fold(name) in taken:
        name += "_"
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = np.asarray(y)[:, 0]
    target = _column(name, y)
    if len(target.numbers) != table.rows:
        raise InputError(f"{table.source} has {counted(table.rows, 'row')}, but y has {len(target.numbers):,}.")
    return replace(table, columns=(*table.columns, target), target=name)


def _column(name: str, values: Any) -> Column:
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind == "c":
        raise InputError(f"{name!r} must hold one real number or word for each row; it is {array.dtype}{array.shape}.")
    if array.dtype.kind in "biuf" and not np.isinf(array).any():
        numbers: Array = array.astype(np.float64)
        column = Column(name, numbers)
    else:
        cells = array.astype(str) if array.dtype.kind in "Mm" else array
        column = column_of(name, [_text(cell) for cell in cells.tolist()])
    if str(getattr(values, "dtype", "")) != "category":
        return column
    known = _column(name, values.dtype.categories)
    return replace(column, categorical=True, order=tuple(map(known.cell, range(len(known.numbers)))))


def _text(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return "" if cell is None or text == "NaT" else text
