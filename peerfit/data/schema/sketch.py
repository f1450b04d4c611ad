"""Pooling the agents' profiles of a column without sending its values.

The number of different values is not a sum, so each agent marks a slot for the hash of each of its values. The slots
that stay empty in the sum bound that number from below (linear counting). The bound errs low, so that a column which
the pooled file would pass is not refused.
"""

import hashlib
import math

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data.schema.screening import Profile, profile
from peerfit.data.table import Column

_SLOTS = 4096  # enough to tell that a column is past the limit on levels
_SUMS = len(Profile._fields) - 1


def sketch(column: Column | None, is_target: bool) -> Array:
    """One agent's term of the sum."""
    terms = np.zeros(_SUMS + _SLOTS)
    if column is not None:
        terms[:_SUMS] = profile(column, is_target)[1:]
        for value in (column.levels()[0] if is_target else column.words)[: 20 * _SLOTS]:
            digest = hashlib.blake2b(value.encode(errors="replace"), digest_size=4).digest()
            terms[_SUMS + int.from_bytes(digest) % _SLOTS] = 1
    return terms


def pooled_profile(total: Array) -> Profile:
    marked = int(np.count_nonzero(total[_SUMS:] > 0.5))
    empty = _SLOTS - marked
    estimate = _SLOTS * math.log(_SLOTS / (empty + 4 * math.sqrt(empty) + 12))  # four standard deviations low
    return Profile(max(marked, math.floor(estimate)), *total[:_SUMS].tolist())
