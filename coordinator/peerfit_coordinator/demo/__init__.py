"""The bundled data set, and its centralized fit. README.md beside it has the credit and the columns.

This package may import `monitor`.
"""

from pathlib import Path

import numpy as np

DATA = Path(__file__).with_name("randhie.csv")
TARGET = "mdvis"
ABOUT = "Data: doctor visits in the RAND Health Insurance Experiment (public domain)."


def centralized_fit() -> dict[str, float]:
    """Newton's method on all the rows at once. It shares no code with the agents, so it is a real check on them."""
    table = np.genfromtxt(DATA, delimiter=",", names=True)
    names = [name for name in table.dtype.names or () if name != TARGET]
    features = np.column_stack([np.ones(len(table)), *(table[name] for name in names)])
    coefficients = np.zeros(features.shape[1])
    for _ in range(25):
        rate = np.exp(features @ coefficients)
        coefficients += np.linalg.solve((features.T * rate) @ features, features.T @ (table[TARGET] - rate))
    return dict(zip(["(intercept)", *names], coefficients.tolist(), strict=True))
