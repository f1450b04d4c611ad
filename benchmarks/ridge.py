"""The paper's ridge problem, as agents load it."""

from pathlib import Path

import numpy as np


class Ridge:
    """One agent's share, drawn at random."""

    def __init__(self, agent: int, rows: int = 20, columns: int = 500) -> None:
        random = np.random.default_rng(agent)
        self._A, self._b = random.standard_normal((rows, columns)), random.standard_normal(rows)
        self._gamma = 0.1 * (1 + agent % 20)
        self.x0 = np.zeros(columns)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return (self._A @ x - self._b) * (2 / len(self._b)) @ self._A + self._gamma * x


def read_ridge(data: Path) -> Ridge:
    """An --objective. Its data is one row: the agent's number, and the rows and columns to draw."""
    return Ridge(*np.loadtxt(data, delimiter=",", skiprows=1).astype(int).tolist())
