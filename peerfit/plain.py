"""Plain data, and its exact encoding as bytes.

Plain data is JSON's types plus float64 arrays. It is all that crosses the spanning tree or enters a checkpoint, so
decoding never runs code. Every float keeps its bits. Tuples come back as lists, and arrays C-ordered and read-only.

The encoding is a little-endian uint32, that many bytes of JSON padded to a multiple of 8, then the arrays' bytes.
"""

import json
import math
import struct
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Plain: TypeAlias = Any

FLOAT = np.dtype("<f8")
_LENGTH = struct.Struct("<I")
_ARRAY = "\0array"  # no column or class name holds a NUL, so this key cannot be a user's


def encode(value: Plain) -> bytes:
    chunks: list[bytes] = []

    def set_aside(item: object) -> Plain:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray):
            raise TypeError(f"{type(item).__name__} is not plain data")
        chunks.append(item.astype(FLOAT, copy=False).tobytes())
        return {_ARRAY: item.shape}

    outline = json.dumps(value, default=set_aside, separators=(",", ":")).encode()
    outline += b" " * (-(len(outline) + _LENGTH.size) % FLOAT.itemsize)
    return b"".join([_LENGTH.pack(len(outline)), outline, *chunks])


def decode(data: bytes) -> Plain:
    """Undo `encode`. Anything that it could not have written raises ValueError."""
    offset = 0

    def take_back(item: dict[str, Plain]) -> Plain:
        nonlocal offset
        if _ARRAY not in item:
            return item
        array = np.frombuffer(data, FLOAT, math.prod(item[_ARRAY]), offset).reshape(item[_ARRAY])
        offset += array.nbytes
        return array

    try:
        offset = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        value = json.loads(data[_LENGTH.size : offset], object_hook=take_back)
    except (struct.error, TypeError, OverflowError, RecursionError) as fault:
        raise ValueError(f"not plain data: {fault}") from fault
    if offset != len(data):
        raise ValueError("not plain data: its length is wrong")
    return value


def is_finite(value: Plain) -> bool:
    if isinstance(value, np.ndarray):
        return math.isfinite(np.vdot(value, value)) or bool(np.isfinite(value).all())  # the first is quicker
    if isinstance(value, dict):
        return all(map(is_finite, value.values()))
    if isinstance(value, list | tuple):
        return all(map(is_finite, value))
    return not isinstance(value, float) or math.isfinite(value)
