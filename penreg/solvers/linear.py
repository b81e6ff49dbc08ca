"""Linear algebra on small matrices: rank, square roots, and the reduction of a wide ridge."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from penreg._typing import Array

# A standardized column with less than this share of its own variance is not told from the others.
_COLLINEAR = 1e-11


def independent(gram: Array) -> Array:
    """Mark the columns that no earlier ones span."""
    keep = np.ones(len(gram), bool)
    floor = _COLLINEAR * np.maximum(gram.diagonal(), 1e-2)
    if not len(gram):
        return keep
    root, failed = lapack.dpotrf(gram, lower=True)
    if not failed and (root.diagonal() ** 2 > floor).all():
        return keep
    root = np.zeros(gram.shape)
    for j in range(len(gram)):
        rest = gram[j:, j] - root[j:, :j] @ root[j, :j]
        keep[j] = rest[0] > floor[j]
        if keep[j]:
            root[j:, j] = rest / np.sqrt(rest[0])
    return keep


def square_root(matrix: Array) -> Array:
    """Return `root` with `root.T @ root == matrix`, for a positive semi-definite matrix."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * scale


def reduce_ridge(columns: Array, ridge: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Replace more ridge-penalized columns than rows by an equivalent few.

    Returns the new columns, their ridge weights, and a map from rows of their
    coefficients to those of the old columns. No p x p matrix is formed.
    """
    shrunk = ridge > 0
    if shrunk.sum() <= columns.shape[1]:
        return columns, ridge, lambda coef: coef
    inverse = np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=shrunk)
    kernel = np.zeros((columns.shape[1],) * 2)
    for start in range(0, len(columns), 1024):
        part = columns[start : start + 1024] * np.sqrt(inverse[start : start + 1024, None])
        kernel += part.T @ part
    values, vectors = np.linalg.eigh(kernel)
    rank = values > 1e-12 * values[-1]
    values, vectors, free = values[rank], vectors[:, rank].T, int((~shrunk).sum())
    # The new columns have variance 1, like any others.
    n = columns.shape[1]
    reduced = np.vstack([columns[~shrunk], np.sqrt(n) * vectors])

    def restore(coef: Array) -> Array:
        full = (coef[..., free:] * (np.sqrt(n) / values)) @ vectors @ columns.T
        full *= inverse
        full[..., ~shrunk] = coef[..., :free]
        return full

    return reduced, np.append(np.zeros(free), n / values), restore
