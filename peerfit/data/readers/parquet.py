"""Parquet files, through pyarrow. A column reads as it would in the same table's CSV."""

from typing import Any, BinaryIO

from peerfit.data import limits
from peerfit.data.memory import from_columns
from peerfit.data.table import Table


def read(file: BinaryIO, name: str) -> Table:
    import pyarrow.parquet

    source = pyarrow.parquet.ParquetFile(file)
    about = source.metadata
    limits.COLUMNS.check(about.num_columns, name)
    limits.VALUES.check(about.num_rows * about.num_columns, name)
    limits.BYTES.check(sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups)), name)
    content = source.read(use_threads=False)
    names = content.column_names
    kept = [index for index, title in enumerate(names) if not title.startswith("__index_level_")]  # pandas' row labels
    return from_columns([names[index] for index in kept], [_cells(content.column(index)) for index in kept], name)


def _cells(column: Any) -> Any:
    import pyarrow

    if pyarrow.types.is_integer(column.type) or pyarrow.types.is_floating(column.type):
        return column.to_numpy()
    if pyarrow.types.is_temporal(column.type):  # Python's own dates lack nanoseconds
        column = column.cast(pyarrow.string())
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]
