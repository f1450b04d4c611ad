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

from peerfit.comm.requests import AllReduce, Computation
from peerfit.comm.serialization import Array
from peerfit.models.glm.losses import Saturating
from peerfit.models.glm.rows import Rows, second_derivative
from peerfit.models.glm.variables import Variables

_SATURATED = 3.0  # a margin over the null model
_DEEPLY_SATURATED = 15.0  # rare enough to be worth a second, dearer attempt
_PROJECTED = 1e-13  # of the first residual
_MOST_PROJECTION_STEPS = 100
_NULL_EIGENVALUE = 1e-12  # relative to the largest
_ROUNDING = 1e-9  # a row's loss of margin, relative to the largest gain
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Separation:
    """A `peerfit.optim.problem.RecessionCheck`."""

    loss: Saturating
    rows: Rows
    y: Array
    variables: Variables
    features: Callable[[], Any]  # in the user's units; rarely needed, so not kept
    share_matrix: bool
    nonnegative: bool

    def suspected(self, x: Array) -> bool:
        return bool((self._margins(self._move(x)) > _SATURATED).any())

    def prove(self, x: Array) -> Computation[str | None]:
        margins = self._margins(self._move(x))
        for depth in (_SATURATED, _DEEPLY_SATURATED):
            unsaturated = (margins <= depth).astype(float)
            deepest, directions = yield AllReduce(
                [margins.max(initial=0.0), self._hold(unsaturated)],
                lambda a, b: [max(a[0], b[0]), a[1] + b[1]],
                lambda total: [total[0], self._directions(x, total[1]) if total[0] > _SATURATED else []],
            )
            if directions and depth == _DEEPLY_SATURATED and not self.share_matrix:
                directions = [*directions, (yield from self._projected(directions[0], unsaturated))]
            if directions and (yield from self._any_escapes(directions)):
                return (
                    f"There is no optimum: {self.loss.no_optimum}, so the coefficients grow without end. "
                    "Add a penalty, such as --l2 0.001."
                )
            if deepest <= _DEEPLY_SATURATED:
                break
        return None

    def _move(self, x: Array) -> Array:
        return x.reshape(self.variables.shape) - self.variables.null_point

    def _margins(self, direction: Array) -> Array:
        return self.loss.margins(self.rows.forward(direction), self.y)

    def _any_escapes(self, directions: list[Array]) -> Computation[bool]:
        feasible = np.array(directions)
        if self.nonnegative:
            feasible[..., 1:] = np.maximum(feasible[..., 1:], 0.0)
        extremes = [[each.max(initial=0.0), -each.min(initial=0.0)] for each in map(self._margins, feasible)]
        gain, harm = (yield AllReduce(np.array(extremes), np.maximum)).T
        return bool(((gain > _LEAST_GAIN) & (harm <= _ROUNDING * gain)).any())

    def _hold(self, unsaturated: Array) -> Array:
        """What the unsaturated rows hold in place: their Gram matrix or, failing that, the columns that they use."""
        if self.share_matrix:
            return second_derivative(self.rows, _as_curvatures(unsaturated))
        return np.asarray((self.features() != 0).T @ unsaturated.T).T

    def _directions(self, x: Array, held: Array) -> list[Array]:
        """The move from the null model, the model itself, and the part of the move that nothing holds."""
        variables, move = self.variables, self._move(x)
        whole = move.copy()
        whole[..., 0] += variables.intercept / variables.intercept_scale
        if self.share_matrix:
            eigenvalues, eigenvectors = np.linalg.eigh(held)
            free = eigenvectors[:, eigenvalues <= _NULL_EIGENVALUE * eigenvalues[-1]]
            return [move, whole, (free @ (move.ravel() @ free)).reshape(move.shape)]
        weights = np.where(held == 0, variables.coefficients(x)[1], 0.0)
        return [move, whole, self._move(variables.point(variables.intercept, weights))]

    def _projected(self, move: Array, unsaturated: Array) -> Computation[Array]:
        """The part of `move` that the unsaturated rows' Gram matrix sends to 0, by conjugate gradients at the root."""
        weights = _as_curvatures(unsaturated)

        def gram_times(direction: Array) -> Array:
            z = self.rows.forward(direction)
            return self.rows.backward(weights * (z if z.ndim == 1 else z - (weights * z).sum(axis=0)))

        first = yield AllReduce(gram_times(move))
        residual = search = first

        def descend(product: Array) -> list[Array]:
            squared, curvature = np.vdot(residual, residual), np.vdot(search, product)
            if curvature <= 0 or squared <= _PROJECTED**2 * np.vdot(first, first):
                return []
            after = residual - squared / curvature * product
            return [move - squared / curvature * search, after, after + np.vdot(after, after) / squared * search]

        for _ in range(_MOST_PROJECTION_STEPS):
            if not (state := (yield AllReduce(gram_times(search), decide=descend))):
                break
            move, residual, search = state
        return move


def _as_curvatures(unsaturated: Array) -> Array:
    """For softmax, equal probabilities on a row's unsaturated classes, among which is its own."""
    return unsaturated if unsaturated.ndim == 1 else unsaturated / unsaturated.sum(axis=0)
