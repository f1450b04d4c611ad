"""A model stores classes and levels as text. Python callers who gave numbers get numbers back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerfit.data.table import spell


def typed(labels: list[str]) -> NDArray[Any]:
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return np.array(labels, dtype=object)
    if list(map(spell, numbers)) != labels:
        return np.array(labels, dtype=object)
    whole = all(label.removeprefix("-").isdecimal() for label in labels)
    return np.array(numbers, dtype=np.int64 if whole else float)
