"""Positive definite models B of the pooled Hessian, for tree-newton's root: the matrix itself, or secants."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from peerfit.comm.serialization import Array

Free = NDArray[np.bool_] | slice


class Curvature(Protocol):
    passes: int  # of an active-set method, that a model this accurate is worth

    def times(self, vector: Array) -> Array:
        """B·vector."""

    def solve(self, vector: Array, free: Free) -> Array:
        """The inverse of B's `free` rows and columns, times a vector of their length."""


class Dense:
    """B = H + damping·I."""

    passes = 200

    def __init__(self, hessian: Array, damping: float) -> None:
        self._matrix = hessian + damping * np.eye(len(hessian))

    def times(self, vector: Array) -> Array:
        return self._matrix @ vector

    def solve(self, vector: Array, free: Free) -> Array:
        return _solve(self._matrix[free][:, free], vector)


class LBFGS:
    """B = the limited-memory BFGS matrix of some moves S and gradient changes Y, from scale·I, plus damping·I.

    In the compact form of Byrd, Nocedal and Schnabel, B = (scale + damping)·I − WᵀK⁻¹W with W = [S; Y/scale]. Time and
    memory are linear in the number of variables.
    """

    passes = 5

    def __init__(self, moves: list[Array], changes: list[Array], scale: float, damping: float, size: int) -> None:
        count = len(moves)
        self._diagonal = scale + damping
        self._outer = np.array([*moves, *changes]).reshape(2 * count, size)
        self._outer[count:] /= scale
        self._gram = self._outer @ self._outer.T
        earlier = self._gram[:count, count:] * np.tri(count, k=-1)
        self._middle = np.zeros_like(self._gram)
        self._middle[:count, :count] = self._gram[:count, :count]
        self._middle[:count, count:], self._middle[count:, :count] = earlier, earlier.T
        np.fill_diagonal(self._middle[count:, count:], -self._gram.diagonal(count))
        self._middle /= scale

    def times(self, vector: Array) -> Array:
        return self._diagonal * vector - _solve(self._middle, self._outer @ vector) @ self._outer

    def solve(self, vector: Array, free: Free) -> Array:
        outer = self._outer[:, free]
        gram = self._gram if isinstance(free, slice) else outer @ outer.T
        return (vector + _solve(self._diagonal * self._middle - gram, outer @ vector) @ outer) / self._diagonal


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        solution = np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        solution = np.linalg.lstsq(matrix, vector, rcond=None)[0]
    return np.asarray(solution, dtype=float)
