"""From a table and the agreed schema to the numbers that a model sees.

A row with a missing value in a column in use is left out; when predicting, the target is not in use. The matrix is
sparse only if it is both big and nearly all zeros, since importing scipy costs more than a small dense matrix does.
"""

from typing import Any, NamedTuple

import numpy as np

from peerfit.comm.serialization import Array, Plain
from peerfit.data import limits
from peerfit.data.matching import match_columns, match_matrix
from peerfit.data.names import counted, fold, keys, quoted
from peerfit.data.numbered import is_missing
from peerfit.data.schema.schema import VERSION
from peerfit.data.schema.screening import stray_word
from peerfit.data.table import Column, Indices, Mask, Sparse, Table
from peerfit.errors import InputError

_SPARSE_BELOW = 0.1  # share of cells that are not zero
_SMALL_CELLS = 2_000_000
_SMALL_WIDTH = 5_000


class Design(NamedTuple):
    features: Any  # a C-ordered float64 array, or a scipy CSR matrix; a row for each row kept
    target: Array | None  # the class's index when classifying; when predicting, NaN where missing or unknown
    kept: Mask  # over the table's rows
    notices: list[str]  # only when predicting
    weights: Array | None = None  # from --weights
    offset: Array | None = None  # --offset plus the logarithm of --exposure
    trials: Array | None = None  # from --trials; the target then counts successes
    event: Array | None = None  # from --event: 1 where the target is the time of an event, and 0 where it is censored


def design(table: Table, schema: Plain, predicting: bool = False) -> Design:
    if schema["version"] > VERSION:
        raise InputError(
            f"The model's columns have version {schema['version']}, and this peerfit reads {VERSION}. Upgrade peerfit."
        )
    notices = list(table.notices)
    if schema["numbered"]:
        matrix, label = match_matrix(table, schema)
    else:
        columns, label, assumed = match_columns(table, schema)
        notices += assumed
    target = None if label is None else _target(table, label.without(schema["missing"]), schema, notices)
    kept = np.ones(table.rows, bool) if predicting or target is None else ~np.isnan(target)

    if not schema["numbered"]:
        features, kept = _from_columns(table, columns, schema, kept, notices)
    elif isinstance(matrix, Sparse):
        features, kept = _from_sparse(matrix, schema, kept, notices)
    else:
        features, kept = _from_dense(matrix, schema, kept)
    if not kept.all():
        first = table.place(int(kept.argmin()))
        notices.append(f"No prediction for {counted(int((~kept).sum()), 'row')} with a missing value (first: {first}).")
    if target is not None:
        target = None if predicting and np.isnan(target).all() else target[kept]
    return Design(features, target, kept, notices if predicting else [])


def _target(table: Table, column: Column, schema: Plain, notices: list[str]) -> Array:
    if schema["classes"] is None:
        return _quantities(table, column)
    indices, unseen = _index_levels(column, schema["classes"])
    if unseen:
        notices.append(f"The model knows no class {quoted(unseen)}; such rows are left out of the score.")
    return np.where(indices < 0, np.nan, indices)


def _quantities(table: Table, column: Column) -> Array:
    if not column.words:
        return column.numbers
    # A model fitted to a data frame has its booleans as numbers, and a file has them as words.
    truths, others = _index_levels(column, ["false", "true"])
    if others:
        raise stray_word(table, column)
    return np.where(truths < 0, np.nan, truths)


def _index_levels(column: Column, known: list[str]) -> tuple[Indices, list[str]]:
    """Each cell's index in `known`, or -1, and the values that are not known. Case matters only where it must."""
    index = dict(zip(keys(known), range(len(known)), strict=True))
    if index.keys() == {"false", "true"}:  # a data frame's booleans are numbers
        index |= {"0": index["false"], "1": index["true"]}
    index |= {level: position for position, level in enumerate(known)}
    levels, codes = column.levels()
    found = [index.get(level, index.get(fold(level), -1)) for level in levels]
    return np.array([*found, -1])[codes], [level for level, at in zip(levels, found, strict=True) if at < 0]


def _from_columns(
    table: Table, columns: list[Column], schema: Plain, kept: Mask, notices: list[str]
) -> tuple[Any, Mask]:
    columns = [column.without(schema["missing"]) for column in columns]
    for column in columns:
        kept = kept & column.present

    rows = np.arange(kept.sum())
    widths = [1 if agreed["levels"] is None else len(agreed["levels"]) - 1 for agreed in schema["columns"]]
    shape = len(rows), sum(widths)
    dense = None if _stays_sparse(len(rows) * len(columns), shape) else np.zeros(shape)
    entries = []
    for column, agreed, offset in zip(columns, schema["columns"], np.cumsum([0, *widths]), strict=False):
        if agreed["levels"] is None:
            entry = rows, np.full(len(rows), offset), _quantities(table, column)[kept]
        else:
            indices, unseen = _index_levels(column.take(kept), agreed["levels"])
            if unseen:
                notices.append(
                    f"Column {column.name!r} has {counted(len(unseen), 'level')} that the model never saw "
                    f"({quoted(unseen, 5)}), in {counted(int((indices < 0).sum()), 'row')}; "
                    f"treated as the baseline, {agreed['levels'][0]!r}."
                )
            marked = rows[indices > 0]
            entry = marked, offset + indices[marked] - 1, np.ones(len(marked))
        if dense is None:
            entries.append(entry)
        else:
            dense[entry[0], entry[1]] = entry[2]
    if dense is None:
        at_rows, at_columns, values = map(np.concatenate, zip(*entries, strict=True))
        return _compressed(at_rows, at_columns, values, shape), kept
    return dense, kept


def _from_dense(matrix: Array, schema: Plain, kept: Mask) -> tuple[Array, Mask]:
    if without := schema["numbered"]["without"]:
        matrix = np.delete(matrix, np.array(without) - schema["numbered"]["first"], axis=1)
    kept = kept & ~is_missing(matrix, schema["missing"]).any(axis=1)
    return np.ascontiguousarray(matrix[kept]), kept


def _from_sparse(matrix: Sparse, schema: Plain, kept: Mask, notices: list[str]) -> tuple[Any, Mask]:
    first, last, without = (schema["numbered"][key] for key in ("first", "last", "without"))
    rows, numbers = matrix.entry_rows(), matrix.features + (0 if matrix.open_ended else first - 1)
    known = (first <= numbers) & (numbers <= last)
    if not known.all():
        unknown = counted(len(np.unique(numbers[~known])), "feature")
        notices.append(f"Ignored {unknown} outside the model's, which are numbered {first} to {last}.")
    used = known & ~np.isin(numbers, without)
    kept = kept.copy()
    kept[rows[used & is_missing(matrix.values, schema["missing"])]] = False
    used &= kept[rows]

    rows, numbers, values = (np.cumsum(kept) - 1)[rows[used]], numbers[used], matrix.values[used]
    positions = numbers - first - np.searchsorted(without, numbers)
    shape = int(kept.sum()), last + 1 - first - len(without)
    if _stays_sparse(len(values), shape):
        return _compressed(rows, positions, values, shape), kept
    dense = np.zeros(shape)
    dense[rows, positions] = values
    return dense, kept


def _stays_sparse(entries: int, shape: tuple[int, int]) -> bool:
    cells = shape[0] * shape[1]
    small = cells <= _SMALL_CELLS and shape[1] <= _SMALL_WIDTH
    return cells > limits.VALUES.most or (not small and entries < _SPARSE_BELOW * cells)


def _compressed(rows: Indices, positions: Indices, values: Array, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((values, (rows.astype(np.int32), positions.astype(np.int32))), shape=shape)
