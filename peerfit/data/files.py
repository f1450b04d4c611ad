"""Reading any data file. Its format is told from its content, never from its name.

Readers are imported only when they are needed, so that an agent that loads a shard pays for none of them.
"""

from pathlib import Path

from peerfit.data import limits, shards
from peerfit.data.options import DataOptions
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.settings import did_you_mean


def read_table(path: Path | str, options: DataOptions) -> Table:
    path = Path(path).expanduser()
    try:
        limits.BYTES.check(path.stat().st_size, str(path))
        with path.open("rb") as file:
            head = file.read(len(shards.MAGIC))
            if head == shards.MAGIC:
                return shards.read_shard(file.read(), str(path))
            from peerfit.data.readers.formats import read_any

            table = read_any(file, head, path.name, options)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.{_nearest_file(path) or ' Check the path.'}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a data file in it.") from None
    except OSError as fault:
        raise InputError(f"{path} cannot be read: {fault.strerror or fault}.") from fault
    if not table.rows:
        raise InputError(f"{path} has no rows of data.")
    return table


def _nearest_file(path: Path) -> str:
    return did_you_mean(path.name, (sibling.name for sibling in path.parent.glob("*")))
