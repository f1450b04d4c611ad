"""Proof that an unpenalized problem has no optimum.

The proof is a direction along which some row's loss falls for ever and no row's grows. The iterate only suggests
directions, and all agents check them on their rows, so data that is merely close to separable raises no alarm.

Rows that the iterate has pushed far toward their label are *saturated*. If the data is separable throughout, the
iterate itself becomes a proof. If only in part, such as by a level that has one class, the proof is the part of the
iterate that leaves the unsaturated rows where they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from peerfit.network import Gather, Talk
from peerfit.plain import Array
from peerfit.regression.losses import Saturating
from peerfit.regression.rows import Rows, second_derivative
from peerfit.regression.variables import Variables

_SATURATED = 3.0  # a margin over the null model
_NULL_EIGENVALUE = 1e-12  # relative to the largest
_ROUNDING = 1e-9  # a row's loss of margin, relative to the largest gain
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Separation:
    """A `peerfit.problem.Escape`."""

    loss: Saturating
    rows: Rows
    y: Array
    variables: Variables
    features: Callable[[], Any]  # in the user's units; rarely needed, so not kept
    share_matrix: bool
    nonnegative: bool

    def suspected(self, x: Array) -> bool:
        return bool((self._margins(self._move(x)) > _SATURATED).any())

    def prove(self, x: Array) -> Talk[str | None]:
        unsaturated = (self._margins(self._move(x)) <= _SATURATED).astype(float)
        directions = yield Gather(
            [float(not unsaturated.all()), self._hold(unsaturated)],
            lambda a, b: [max(a[0], b[0]), a[1] + b[1]],
            lambda total: self._directions(x, total[1]) if total[0] else [],
        )
        if not directions:
            return None
        margins = [self._margins(direction) for direction in directions]
        extremes = np.array([[each.max(initial=0.0), -each.min(initial=0.0)] for each in margins])
        gain, harm = (yield Gather(extremes, np.maximum)).T
        if not ((gain > _LEAST_GAIN) & (harm <= _ROUNDING * gain)).any():
            return None
        return (
            f"There is no optimum: {self.loss.no_optimum}, so the coefficients grow without end. "
            "Add a penalty, such as --l2 0.001."
        )

    def _move(self, x: Array) -> Array:
        return x.reshape(self.variables.shape) - self.variables.null_point

    def _margins(self, direction: Array) -> Array:
        return self.loss.margins(self.rows.forward(direction), self.y)

    def _hold(self, unsaturated: Array) -> Array:
        """What the unsaturated rows hold in place: their Gram matrix or, failing that, the columns that they use."""
        if self.share_matrix:
            weights = unsaturated if unsaturated.ndim == 1 else unsaturated / unsaturated.sum(axis=0)
            return second_derivative(self.rows, weights)
        return np.asarray((self.features() != 0).T @ unsaturated.T).T

    def _directions(self, x: Array, held: Array) -> list[Array]:
        variables, move = self.variables, self._move(x)
        whole = move.copy()
        whole[..., 0] += variables.intercept / variables.intercept_scale
        if self.share_matrix:
            eigenvalues, eigenvectors = np.linalg.eigh(held)
            free = eigenvectors[:, eigenvalues <= _NULL_EIGENVALUE * eigenvalues[-1]]
            part = (free @ (move.ravel() @ free)).reshape(move.shape)
        else:
            weights = np.where(held == 0, variables.coefficients(x)[1], 0.0)
            part = self._move(variables.point(variables.intercept, weights))
        directions = [move, whole, part]
        if self.nonnegative:
            for direction in directions:
                direction[..., 1:] = np.maximum(direction[..., 1:], 0.0)
        return directions
