"""The moments of a matrix's columns, in a form that merges up a tree without losing digits.

They are plain data: `rows`, each column's `mean` and `scatter` (its sum of squared deviations) and, on request, a
triangular `factor` R such that RᵀR is the whole scatter matrix. Nothing is summed before it is centred, so an offset
such as a timestamp's costs no accuracy, and a constant column's scatter is exactly 0. Merging factors rather than
products keeps nearly collinear columns apart.
"""

from typing import Any

import numpy as np

from peerfit.comm.serialization import Array, Plain

_BLOCK_ROWS = 4096


def measure(matrix: Any, *, factor: bool = False) -> Plain:
    """The moments of a dense or CSR matrix."""
    rows, columns = matrix.shape
    total = {"rows": 0, "mean": np.zeros(columns), "scatter": np.zeros(columns)}
    if factor:
        total["factor"] = np.zeros((0, columns))
    dense = isinstance(matrix, np.ndarray)
    if rows and not dense and not factor:
        return _measure_sparse(matrix)
    for start in range(0, rows, _BLOCK_ROWS):
        block = matrix[start : start + _BLOCK_ROWS]
        total = merge(total, _measure_dense(block if dense else block.toarray(), factor))
    return total


def merge(a: Plain, b: Plain) -> Plain:
    if not (a["rows"] and b["rows"]):
        return a if a["rows"] else b
    rows = a["rows"] + b["rows"]
    gap = b["mean"] - a["mean"]
    between = gap * np.sqrt(a["rows"] * b["rows"] / rows)
    merged = {
        "rows": rows,
        "mean": a["mean"] + gap * (b["rows"] / rows),
        "scatter": a["scatter"] + b["scatter"] + between**2,
    }
    if "factor" in a:
        merged["factor"] = np.linalg.qr(np.vstack([a["factor"], b["factor"], between]), mode="r")
    return merged


def variance(moments: Plain) -> Array:
    return np.asarray(moments["scatter"] / moments["rows"])


def _measure_dense(block: Array, factor: bool) -> Plain:
    mean = block[0] + (block - block[0]).mean(axis=0)
    centred = block - mean
    moments = {"rows": len(block), "mean": mean, "scatter": np.einsum("ij,ij->j", centred, centred)}
    return {**moments, "factor": np.linalg.qr(centred, mode="r")} if factor else moments


def _measure_sparse(matrix: Any) -> Plain:
    rows, columns = matrix.shape

    def column_sums(entries: Array | None) -> Array:
        return np.bincount(matrix.indices, entries, columns).astype(float)

    zeros = rows - column_sums(None)
    first = matrix[:1].toarray()[0]
    mean = first + (column_sums(matrix.data - first[matrix.indices]) - zeros * first) / rows
    scatter = column_sums((matrix.data - mean[matrix.indices]) ** 2) + zeros * mean**2
    return {"rows": rows, "mean": mean, "scatter": scatter}
