"""Reading any data file. Its format is told from its content, never from its name.

The readers are imported late, so that an agent that loads a shard pays for none of them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from peerfit.config.data_options import DataOptions
from peerfit.config.settings import did_you_mean
from peerfit.data import limits, shards
from peerfit.data.table import Table
from peerfit.errors import InputError


def read_table(path: Path | str, options: DataOptions) -> Table:
    path = Path(path).expanduser()
    with opened(path) as file:
        head = file.read(len(shards.MAGIC))
        if head == shards.MAGIC:
            return shards.read_shard(file.read(), str(path))
        from peerfit.data.readers.formats import read_any

        # A name that is not valid Unicode could not be sent or stored.
        table = read_any(file, head, path.name.encode(errors="replace").decode(), options)
    if not table.rows:
        raise InputError(f"{path} has no rows of data.")
    return table


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        limits.BYTES.check(path.stat().st_size, str(path))
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        hint = did_you_mean(path.name, (sibling.name for sibling in path.parent.glob("*")))
        raise InputError(f"There is no file {path}.{hint or ' Check the path.'}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a data file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
