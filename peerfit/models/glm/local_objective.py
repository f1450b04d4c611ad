"""One agent's smooth share f_i of the objective, in the agreed variables.

Each row weighs agents/N, so the mean of the shares is the pooled objective however the rows are dealt. An overflow
gives a non-finite result and no warning: the method backs off from it.
"""

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.models.glm.losses import Loss
from peerfit.models.glm.rows import Rows, second_derivative
from peerfit.models.glm.variables import Variables

_LARGEST_NORMAL_EQUATIONS = 512


class LocalObjective:
    def __init__(
        self, loss: Loss, rows: Rows, y: Array, variables: Variables, row_weight: float, l2: float, proximal: bool
    ) -> None:
        self._loss, self._rows, self._row_weight = loss, rows, row_weight
        self._shape, self._null_point = variables.shape, variables.null_point
        self._ridge = l2 * variables.unit_lengths() ** 2
        self._offset = np.asarray(variables.intercept)[..., None]
        self._y = y
        if loss.translates:  # spares z the rounding of a large mean
            self._y, self._offset = y - self._offset, np.zeros(1)

        # Softmax is blind to a shift of all classes alike. Penalizing that shift picks the centred optimum and keeps
        # the Hessian regular. Under a prox the optimal weights are not centred, so only the intercepts are held.
        self._centring: Array | None = None
        if len(self._shape) == 2:
            self._centring = np.full(self._shape[1], 0.0 if proximal else 1.0)
            self._centring[0] = 1.0

        self._normal_equations: tuple[Array, Array] | None = None
        size = self._null_point.size
        if loss.quadratic and size <= _LARGEST_NORMAL_EQUATIONS and size**2 <= rows.entries:
            self._normal_equations = self.hessian(self._null_point), self.gradient(self._null_point)

    @np.errstate(all="ignore")
    def value(self, x: Array) -> float:
        move = self._move(x)
        total = self._row_weight * self._loss.values(self._z(move), self._y).sum()
        return float(total + 0.5 * np.vdot(move, self._pull(move)))

    @np.errstate(all="ignore")
    def gradient(self, x: Array) -> Array:
        move = self._move(x)
        if self._normal_equations is not None:
            hessian, at_null_point = self._normal_equations
            return hessian @ move + at_null_point
        gradient = self._rows.backward(self._loss.slopes(self._z(move), self._y))
        gradient *= self._row_weight
        gradient += self._pull(move)
        return gradient.ravel()

    @np.errstate(all="ignore")
    def hessian(self, x: Array) -> Array:
        curvatures = self._loss.curvatures(self._z(self._move(x)), self._y)
        hessian = self._row_weight * second_derivative(self._rows, curvatures)
        hessian += np.diag(np.broadcast_to(self._ridge, self._shape).ravel())
        if self._centring is not None:
            classes = self._shape[0]
            hessian += np.kron(np.full((classes, classes), 1 / classes), np.diag(self._centring))
        return hessian

    def _move(self, x: Array) -> Array:
        return x.reshape(self._shape) - self._null_point

    def _z(self, move: Array) -> Array:
        return self._rows.forward(move) + self._offset

    def _pull(self, move: Array) -> Array:
        """The gradient of the quadratic penalties."""
        pull = self._ridge * move
        if self._centring is not None:
            pull += self._centring * move.mean(axis=0)
        return pull
