"""The change of variables between the user's coefficients and the point x that the methods move.

For each output (softmax has one per class), x holds an intercept variable and then u, such that

    z = intercept + intercept_scale·(x[0] − anchor) + w·(features − centre),      w = scale ∘ (mixing @ u)

It is chosen at one agent, so that the pooled Hessian at the null model is near the identity. A constant column has
scale 0: it gets no variable, and the coefficient 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from peerfit.comm.serialization import Array, Plain
from peerfit.models.glm.losses import NullModel
from peerfit.models.glm.moments import variance

_ROUNDING = 32 * np.finfo(float).eps
_COLLINEAR = 1e-10  # a combination of standardized columns that varies less than this is taken as constant
_TOLERATED_MAGNIFICATION = 10.0


@dataclass(frozen=True)
class Variables:
    """Every field is plain data."""

    intercept: Array  # the null model's, for each output
    intercept_scale: float
    anchor: float
    centre: Array
    deviation: Array  # each column's pooled standard deviation; 1 where none is shared
    scale: Array
    mixing: Array | None = None  # None is the identity
    stretch: float = 1.0  # the norm of the map from x to standardized coefficients

    @cached_property
    def columns(self) -> NDArray[np.intp]:
        """The columns that have a part in the model."""
        return np.flatnonzero(self.scale)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of x, which the methods see flattened."""
        return (*np.shape(self.intercept), 1 + (len(self.columns) if self.mixing is None else self.mixing.shape[1]))

    @cached_property
    def null_point(self) -> Array:
        x = np.zeros(self.shape)
        x[..., 0] = self.anchor
        return x

    def unit_lengths(self) -> Array:
        """‖w‖ at a unit of each variable. Their w are orthogonal, so the ridge penalty stays a weighted sum."""
        scale = self.scale[self.columns]
        lengths = scale if self.mixing is None else np.linalg.norm(scale[:, None] * self.mixing, axis=0)
        return np.concatenate([[0.0], lengths])

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """b and w, with the same bits on any processor: there is no BLAS here, and every sum has a fixed order."""
        x = x.reshape(self.shape)
        mixed = x[..., 1:]
        if self.mixing is not None:
            mixed = np.asarray(sum(x[..., 1 + j, None] * column for j, column in enumerate(self.mixing.T)))
        weights = np.zeros((*self.shape[:-1], len(self.scale)))
        weights[..., self.columns] = mixed * self.scale[self.columns]
        at_centre = np.reshape([math.fsum(row) for row in np.atleast_2d(weights * self.centre)], self.shape[:-1])
        return self.intercept + self.intercept_scale * (x[..., 0] - self.anchor) - at_centre, weights

    def point(self, intercept: Array, weights: Array) -> Array:
        """An x that predicts as these coefficients do."""
        u = weights[..., self.columns] / self.scale[self.columns]
        x = np.empty(self.shape)
        x[..., 0] = self.anchor + (intercept + weights @ self.centre - self.intercept) / self.intercept_scale
        x[..., 1:] = u if self.mixing is None else np.linalg.lstsq(self.mixing, u.T, rcond=1e-15)[0].T
        return x

    def magnification(self, x: Array) -> float:
        """Whitening shrinks an error along nearly collinear columns; this is how much the tolerance must make up."""
        x = x.reshape(self.shape)
        mixed = x[..., 1:] if self.mixing is None else x[..., 1:] @ self.mixing.T
        standardized = math.hypot(
            self.intercept_scale * np.linalg.norm(x[..., 0]), np.linalg.norm(mixed * self._standardizing)
        )
        worst = self.stretch * float(np.linalg.norm(x)) / standardized if standardized else 1.0
        return max(1.0, worst / _TOLERATED_MAGNIFICATION)

    @cached_property
    def _standardizing(self) -> Array:
        return (self.deviation * self.scale)[self.columns]


def unchanged(null: NullModel, columns: int) -> Variables:
    """The user's own coefficients, but for a shift of the intercept."""
    ones = np.ones(columns)
    anchor = max(float(np.abs(null.intercept).max()), null.spread)
    return Variables(null.intercept, 1.0, anchor, np.zeros(columns), ones, ones)


def preconditioned(null: NullModel, moments: Plain, l2: float) -> Variables:
    """Standardize the columns by their pooled moments, and whiten them too if the moments have a factor."""
    centre, deviation = moments["mean"], np.sqrt(variance(moments))
    varies = deviation > _ROUNDING * np.abs(centre)
    scale = np.zeros(len(centre))
    scale[varies] = (null.curvature * deviation[varies] ** 2 + l2) ** -0.5
    standardizing = (deviation * scale)[varies]

    mixing, stretch = None, standardizing.max(initial=0.0)
    if "factor" in moments and varies.any():
        factor = moments["factor"][:, varies] * np.sqrt(null.curvature / moments["rows"])
        rounding = _ROUNDING * np.abs(centre[varies]) * np.sqrt(null.curvature)
        mixing = _whitening(factor, rounding, scale[varies], l2)
        stretch = np.linalg.norm(standardizing[:, None] * mixing, 2)

    # The tolerance is relative to ‖x‖. The anchor keeps that above 0, and keeps a large mean from swamping it.
    intercept_scale = null.curvature**-0.5
    size = np.clip(np.abs(null.intercept).mean(), null.spread / np.sqrt(moments["rows"]), null.spread)
    anchor = float(size) / intercept_scale
    stretch = max(float(stretch), intercept_scale)
    return Variables(null.intercept, intercept_scale, anchor, centre, deviation, scale, mixing, stretch)


def _whitening(factor: Array, rounding: Array, scale: Array, l2: float) -> Array:
    """A basis, in scaled columns, in which factorᵀfactor + l2·I is the identity and l2·I is diagonal.

    It leaves out the directions along which the columns cancel to within their rounding.
    """
    stacked = np.vstack([factor, np.sqrt(l2) * np.eye(len(scale))]) * scale
    _, lengths, directions = np.linalg.svd(stacked, full_matrices=False)
    noise = np.linalg.norm(directions * (rounding * scale), axis=1)
    kept = lengths > np.maximum(noise, _COLLINEAR)
    kept[0] = True
    basis: Array = directions[kept].T / lengths[kept]
    if l2 == 0:
        return basis
    weights = scale[:, None] * basis
    return np.asarray(basis @ np.linalg.eigh(weights.T @ weights)[1])
