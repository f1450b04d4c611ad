"""One agent's rows in the agreed variables: a linear map A from x to each row's z.

Dense rows are transformed once, so that a gradient is two products. Sparse rows stay sparse: their centring and mixing
are applied to x instead. Every method works along the last axis.
"""

from typing import Any, Protocol

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.models.glm.variables import Variables


class Rows(Protocol):
    entries: int  # stored numbers: the cost of a product

    def forward(self, x: Array) -> Array:
        """A x"""

    def backward(self, slopes: Array) -> Array:
        """Aᵀ slopes"""

    def gram(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A"""


class DenseRows:
    def __init__(self, features: Array, variables: Variables) -> None:
        columns = variables.columns
        scaled = features[:, columns]
        scaled -= variables.centre[columns]
        scaled *= variables.scale[columns]
        self._transposed = np.empty((variables.shape[-1], len(features)))
        self._transposed[0] = variables.intercept_scale
        self._transposed[1:] = scaled.T if variables.mixing is None else variables.mixing.T @ scaled.T
        self.entries = self._transposed.size

    def forward(self, x: Array) -> Array:
        return x @ self._transposed

    def backward(self, slopes: Array) -> Array:
        return slopes @ self._transposed.T

    def gram(self, weights: Array) -> Array:
        return (self._transposed * weights) @ self._transposed.T


class SparseRows:
    def __init__(self, features: Any, variables: Variables) -> None:
        from scipy import sparse

        columns = variables.columns
        centre, scale = variables.centre[columns], variables.scale[columns]
        # Implicit centring would cancel digits where the mean exceeds the deviation. Such a column is mostly full.
        explicit = np.where(np.abs(centre) > variables.deviation[columns], centre, 0.0)
        ones = sparse.csr_matrix(np.ones((features.shape[0], 1)))
        centred = sparse.csr_matrix(features)[:, columns] - ones @ sparse.csr_matrix(explicit[None])
        centred.data *= scale[centred.indices]
        self._matrix = sparse.hstack([ones, centred], format="csr")
        self._transposed = self._matrix.T
        self._shift = (centre - explicit) * scale
        self._intercept_scale, self._mixing = variables.intercept_scale, variables.mixing
        self.entries = int(self._matrix.nnz)

    def forward(self, x: Array) -> Array:
        mixed = x[..., 1:] if self._mixing is None else x[..., 1:] @ self._mixing.T
        intercept = self._intercept_scale * x[..., :1] - (mixed @ self._shift)[..., None]
        return np.asarray(self._matrix @ np.concatenate([intercept, mixed], axis=-1).T).T

    def backward(self, slopes: Array) -> Array:
        return self._to_variables((self._transposed @ slopes.T).T)

    def gram(self, weights: Array) -> Array:
        products = (self._transposed @ self._matrix.multiply(weights[:, None])).toarray()
        return self._to_variables(self._to_variables(products).T)

    def _to_variables(self, sums: Array) -> Array:
        centred = sums[..., 1:] - sums[..., :1] * self._shift
        mixed = centred if self._mixing is None else centred @ self._mixing
        return np.concatenate([self._intercept_scale * sums[..., :1], mixed], axis=-1)


def transform(features: Any, variables: Variables) -> Rows:
    return DenseRows(features, variables) if isinstance(features, np.ndarray) else SparseRows(features, variables)


def second_derivative(rows: Rows, curvatures: Array) -> Array:
    """The Hessian in x of a sum over the rows, from its curvatures in z, as `Loss.curvatures` gives them."""
    if curvatures.ndim == 1:
        return rows.gram(curvatures)
    classes = range(len(curvatures))
    lower = [[rows.gram(curvatures[a] * ((a == b) - curvatures[b])) for b in classes[: a + 1]] for a in classes]
    return np.block([[lower[max(a, b)][min(a, b)] for b in classes] for a in classes])
