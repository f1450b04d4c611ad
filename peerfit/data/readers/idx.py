"""IDX files, gzipped or not, as MNIST comes in: two zero bytes, a type, a rank, the sizes, then big-endian values."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerfit.data.files import opened
from peerfit.data.readers.compression import blocks
from peerfit.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: "i2", 0x0C: "i4", 0x0D: "f4", 0x0E: "f8"}


def read_idx(path: Path | str) -> NDArray[Any]:
    """The file's array, with its own shape and type."""
    with opened(Path(path)) as file:
        content = b"".join(blocks(file, str(path)))
    if len(content) < 4 or content[:2] != b"\0\0" or content[2] not in _TYPES:
        raise InputError(f"{path} is not an IDX file. Give one such as MNIST's t10k-images-idx3-ubyte.gz.")
    kind, start = np.dtype(_TYPES[content[2]]), 4 + 4 * content[3]
    shape = [int.from_bytes(content[offset : offset + 4], "big") for offset in range(4, start, 4)]
    if len(content) != start + math.prod(shape) * kind.itemsize:
        raise InputError(f"{path} is damaged or incomplete: its length does not match its sizes. Copy it again.")
    return np.frombuffer(content, kind.newbyteorder(">"), offset=start).reshape(shape).astype(kind)
