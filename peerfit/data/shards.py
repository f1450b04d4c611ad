"""One agent's share of a table, on disk. A shard is MAGIC followed by the table as plain data."""

import csv
from pathlib import Path

import numpy as np

from peerfit.comm.serialization import Plain, decode, encode
from peerfit.data.table import Column, Sparse, Table, spell
from peerfit.errors import InputError
from peerfit.storage import write_atomically

MAGIC = b"\x89peerfit shard\r\n"
VERSION = 2  # adds a column's order of levels; a shard that has none is still written as version 1
_ORIGIN = ("source", "lines", "line_word", "notices", "screened")


def write_shard(table: Table, path: Path) -> None:
    origin = {key: getattr(table, key) for key in _ORIGIN}
    version = VERSION if any(column.order for column in table.columns) else 1
    write_atomically(Path(path), MAGIC + encode({"version": version, **origin, **table.content()}))


def read_shard(content: bytes, name: str) -> Table:
    """The table in the bytes that follow MAGIC."""
    try:
        fields = decode(content)
        version = fields.pop("version")
        if version <= VERSION:
            return _table(fields)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The shard {name} is damaged. Start the run again from the data file.") from error
    raise InputError(f"The shard {name} has version {version}, and this peerfit reads {VERSION}. Upgrade peerfit.")


def _table(fields: Plain) -> Table:
    for column in fields["columns"]:
        column["words"], column["order"] = tuple(column["words"]), tuple(column.get("order", ()))
        if column["codes"] is not None:
            column["codes"] = column["codes"].astype(np.int32)
    if isinstance(matrix := fields["matrix"], dict):
        fields["matrix"] = Sparse(**matrix | {key: matrix[key].astype(np.int64) for key in ("starts", "features")})
    fields["columns"] = tuple(Column(**column) for column in fields["columns"])
    fields["lines"] = fields["lines"].astype(np.int64)
    fields["notices"] = tuple(fields["notices"])
    return Table(**fields)


def write_text(table: Table, path_without_suffix: Path) -> Path:
    """Write the table for a user's own code to read: CSV with a header, or LIBSVM if it is sparse.

    Columns that have no names are headed x1, x2 and so on. A missing value is `nan`, which numpy reads too.
    """
    path = Path(f"{path_without_suffix}.{'libsvm' if isinstance(table.matrix, Sparse) else 'csv'}")
    with path.open("w", encoding="utf-8", newline="") as file:
        if isinstance(table.matrix, Sparse):
            starts, features, values = (array.tolist() for array in table.matrix[:3])
            for row in range(table.rows):
                label = [column.cell(row) or "nan" for column in table.columns]
                pairs = [f"{features[entry]}:{values[entry]!r}" for entry in range(starts[row], starts[row + 1])]
                file.write(" ".join(label + pairs or ["1:0"]) + "\n")
        else:
            numbered = [] if table.matrix is None else list(table.matrix.T)
            columns = [Column(f"x{position}", numbers) for position, numbers in enumerate(numbered, 1)]
            columns += table.columns
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(f"x{column.name}" if column.name.isdecimal() else column.name for column in columns)
            writer.writerows(zip(*map(_cells, columns), strict=True))
    return path


def _cells(column: Column) -> list[str]:
    if column.words:
        return [column.cell(row) or "nan" for row in range(len(column.numbers))]
    return [spell(number) if number else repr(number) for number in column.numbers.tolist()]  # keeps −0.0
