"""Parquet files and partitioned folders of them, through pyarrow. A column reads as it does in a data frame."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from peerfit.data import limits
from peerfit.data.names import counted, locate, quoted
from peerfit.data.readers.cells import Use
from peerfit.data.readers.numerals import tidy
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.typed import coded_column, column_of, dictionary_column, nested_column
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BOOLEANS = {"true": True, "false": False}


def read(file: BinaryIO, reading: Reading) -> Table:
    return _read_parts([(file, {})], reading)


def read_folder(folder: Path, reading: Reading) -> Table:
    """Folders named `column=value` give the partition columns. Names that start with . or _ are not data."""
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(f"{folder} is a Delta or Iceberg table, whose files may hold deleted rows. Export it first.")
    found = [path for path in folder.rglob("*") if path.is_file()]
    visible = sorted(path for path in found if not any(p[0] in "._" for p in path.relative_to(folder).parts))
    parts = [path for path in visible if path.suffix == ".parquet" or _is_parquet(path)]
    if not parts:
        raise InputError(f"{folder} is a folder that holds no Parquet files. Name a data file in it.")
    if others := [str(path.relative_to(folder)) for path in set(visible) - set(parts)]:
        reading.notices.append(f"Ignored {counted(len(others), 'file')} in {reading.source}: only Parquet is read.")
    return _read_parts([(path, _partition(path.relative_to(folder))) for path in parts], reading)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _partition(path: Path) -> dict[str, str]:
    pairs = [part.partition("=") for part in path.parts[:-1] if "=" in part]
    return {unquote(name): "" if value == _NO_PARTITION else unquote(value) for name, _, value in pairs}


def _read_parts(parts: list[tuple[Any, dict[str, str]]], reading: Reading) -> Table:
    import pyarrow
    import pyarrow.parquet

    about = [pyarrow.parquet.read_metadata(source) for source, _ in parts]
    groups = [each.row_group(index) for each in about for index in range(each.num_row_groups)]
    limits.COLUMNS.check(about[0].num_columns, reading.source)
    limits.VALUES.check(sum(each.num_rows * each.num_columns for each in about), reading.source)
    limits.BYTES.check(sum(group.total_byte_size for group in groups), reading.source)
    schemas = [each.schema.to_arrow_schema() for each in about]
    schema = schemas[0]
    names = [*schema.names, *(name for name in parts[0][1] if name not in schema.names)]
    for other, (path, partition) in zip(schemas, parts, strict=True):
        if differing := {*other.names, *partition} ^ set(names):
            raise InputError(f"{path} and {parts[0][0]} differ in the columns {quoted(sorted(differing))}.")

    pandas = schema.pandas_metadata or {}
    described = pandas.get("columns", ())
    categories = {each["field_name"] for each in described if each["pandas_type"] == "categorical"}
    categories |= {field.name for field in schema if pyarrow.types.is_dictionary(field.type)}
    periods = {each["field_name"]: each["numpy_type"] for each in described if "period[" in str(each["numpy_type"])}
    row_labels = _row_labels([name for name in pandas.get("index_columns", ()) if isinstance(name, str)], reading)
    kept = [at for at, name in enumerate(names) if name not in row_labels and not name.startswith("__index_level_")]
    uses = reading.uses([" ".join(tidy(names[at]).split()) or str(at + 1) for at in kept])

    # Text is read as a dictionary, so that a long value that repeats is held once.
    tables = [
        pyarrow.parquet.ParquetFile(source, read_dictionary=[f.name for f in own if _is_text(f.type)]).read(
            use_threads=False
        )
        for (source, _), own in zip(parts, schemas, strict=True)
    ]
    columns = []
    for at, use in zip(kept, uses, strict=True):
        name = names[at]
        if name in schema.names:
            pieces = [table.column(at if table.schema.names == schema.names else name) for table in tables]
            if name in periods:
                columns.append(column_of(use, _periods(pieces, periods[name]), reading))
            else:
                columns.append(_column(use, pieces, name in categories, reading))
        else:
            which = np.repeat(np.arange(len(parts)), [each.num_rows for each in about])
            cells = [_BOOLEANS.get(partition[name], partition[name]) for _, partition in parts]
            column = coded_column(use, cells, which, reading)
            columns.append(replace(column, categorical=name in categories))
    return reading.table(columns, "Parquet" if len(parts) == 1 else f"Parquet, in {len(parts):,} files")


def _row_labels(index: list[str], reading: Reading) -> list[str]:
    """A frame's index is no column of the frame, so it is none of its file either, unless a setting names it."""
    options = reading.options
    asked = [options.target or "", *options.drop, *options.categorical, *(options.only_columns() or ())]
    asked += [*options.renames(), *(reading.fitted.layout if reading.fitted else ())]
    wanted = {at for found in locate(index, asked) for at in found}
    labels = [name for at, name in enumerate(index) if at not in wanted]
    if (named := [name for name in labels if not name.startswith("__index_level_")]) and not reading.fitted:
        reading.notices.append(
            f"The pandas index {quoted(named)} of {reading.source} was left out, as row labels. "
            "To use it, save the frame after reset_index()."
        )
    return labels


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "binary", "large_binary")


def _column(use: Use, pieces: list[Any], categorical: bool, reading: Reading) -> Column:
    import pyarrow

    types = pyarrow.types
    whole = pyarrow.concat_tables([pyarrow.table({"": piece}) for piece in pieces], promote_options="permissive")
    values = whole.column(0)
    if types.is_nested(values.type) or "pandas.interval" in str(values.type):
        return nested_column(use, len(values), reading)
    if types.is_dictionary(values.type):
        return dictionary_column(use, values, reading, ordered=categorical)
    if types.is_timestamp(values.type):
        values = values.cast(pyarrow.timestamp(values.type.unit))  # as UTC, since pyarrow 15 knows no zone +02:00
    elif types.is_time64(values.type):
        values = values.cast(pyarrow.time64("us"), safe=False)  # Python's own times have no nanoseconds
    elif values.type in (pyarrow.int64(), pyarrow.uint64()) and _has_long(values):
        values = values.cast(pyarrow.string())
    return replace(column_of(use, values.to_numpy(), reading), categorical=categorical)


def _periods(pieces: list[Any], dtype: str) -> Any:
    """pandas stores a month or a quarter as a count, which would pass for a quantity."""
    import pandas

    return pandas.concat([pandas.Series(pandas.api.types.pandas_dtype(dtype).__from_arrow__(each)) for each in pieces])


def _has_long(integers: Any) -> bool:
    """Whether some would lose digits as floats, which numpy makes of integers that have gaps."""
    return bool(integers.null_count and (np.abs(integers.to_numpy()) >= 2.0**53).any())
