"""Linear algebra on small matrices: rank, square roots, and the reduction of a wide ridge."""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np
from scipy.linalg import lapack

from penreg._limits import check_dense
from penreg._typing import Array
from penreg.matrices.base import Block, weighted_gram

# A standardized column with less than this share of its own variance is not told from the others.
_COLLINEAR = 1e-11
_LOOPED = 500  # columns
_ILL_CONDITIONED = 1e-6  # the reciprocal of a condition number


def independent(gram: Array) -> Array:
    """Mark the columns that no earlier ones span."""
    keep = np.ones(len(gram), bool)
    floor = _COLLINEAR * np.maximum(gram.diagonal(), 1e-2)
    if not len(gram):
        return keep
    root, failed = lapack.dpotrf(gram, lower=True)
    if not failed and (root.diagonal() ** 2 > floor).all():
        return keep
    if len(gram) > _LOOPED:  # a pivot that is almost zero passes nothing on to later columns
        root, failed = lapack.dpotrf(gram + np.diag(1e-3 * floor), lower=True)
        if not failed:
            return root.diagonal() ** 2 > floor
    root = np.zeros(gram.shape)
    for j in range(len(gram)):
        rest = gram[j:, j] - root[j:, :j] @ root[j, :j]
        keep[j] = rest[0] > floor[j]
        if keep[j]:
            root[j:, j] = rest / np.sqrt(rest[0])
    return keep


def is_well_conditioned(gram: Array) -> bool:
    """Whether a Gram matrix of standardized columns keeps the digits that results need."""
    if not len(gram):
        return True
    root, failed = lapack.dpotrf(gram, lower=True)
    norm = max(float(np.abs(gram).sum(axis=0).max()), 1e-2)
    return not failed and lapack.dpocon(root, norm, uplo="L")[0] > _ILL_CONDITIONED


def triangle(blocks: Iterable[Array], floor: float) -> tuple[Array, Array]:
    """Decompose the columns that come in `blocks` of rows, without their Gram matrix.

    Marks those with a part longer than `floor` that no earlier ones span, and returns their R.
    """
    whole = reduce(lambda top, block: np.asarray(np.linalg.qr(np.r_[top, block], "r")), blocks)
    basis, keep = np.empty((min(whole.shape), len(whole))), np.zeros(whole.shape[1], bool)
    rank = 0
    for j, column in enumerate(whole.T):
        for _ in range(2):  # once more, for orthogonality
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if rank < len(basis) and (length := np.linalg.norm(column)) > floor:
            basis[rank], keep[j] = column / length, True
            rank += 1
    return keep, np.triu(basis[:rank] @ whole[:, keep])


def _cholesky(matrix: Array) -> Array | None:
    """Return the upper factor of a matrix with a unit diagonal, if it is safely positive."""
    root, failed = lapack.dpotrf(matrix)
    return None if failed or root.diagonal().min(initial=1.0) < 1e-4 else root


def square_root(matrix: Array) -> Array:
    """Return `root` with `root.T @ root == matrix`, for a positive semi-definite matrix."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    if (root := _cholesky(scaled := matrix / scale / scale[:, None])) is None:
        values, vectors = np.linalg.eigh(scaled)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    return root * scale


def inverse_root(matrix: Array) -> Array:
    """Return `root` with `root @ matrix @ root.T` the identity, as far as rounding allows."""
    if not len(matrix):
        return matrix
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    if (root := _cholesky(scaled := matrix / scale / scale[:, None])) is not None:
        return lapack.dtrtri(root, overwrite_c=True)[0].T / scale
    values, vectors = np.linalg.eigh(scaled)
    return (vectors / np.sqrt(np.maximum(values, 1e-15))).T / scale


def nearest(columns: Block, eta: Array) -> Array:
    """Return the coefficients whose linear predictor is nearest to `eta`."""
    if isinstance(columns, np.ndarray):
        return np.linalg.lstsq(columns.T, eta, rcond=None)[0]
    root = inverse_root(weighted_gram(columns, np.ones(len(eta))))
    return root @ (columns @ eta) @ root


def ridge_path(gram: Array, scores: Array, ridge: Array, lams: Array) -> Array:
    """Solve `(gram + lam * diag(ridge)) b = scores` for each lam, by one decomposition."""
    shrunk, free = ridge.nonzero()[0], (ridge == 0).nonzero()[0]
    across, scale = gram[np.ix_(free, shrunk)], ridge[shrunk] ** -0.5
    swept = np.linalg.lstsq(gram[np.ix_(free, free)], np.c_[across, scores[free]], rcond=None)[0]
    rest = np.c_[gram[np.ix_(shrunk, shrunk)], scores[shrunk]] - across.T @ swept
    values, vectors = np.linalg.eigh(rest[:, :-1] * scale * scale[:, None])
    vectors *= scale[:, None]
    coef = np.empty((len(lams), len(ridge)))
    coef[:, shrunk] = (rest[:, -1] @ vectors / (np.maximum(values, 0) + lams[:, None])) @ vectors.T
    coef[:, free] = swept[:, -1] - coef[:, shrunk] @ swept[:, :-1].T
    return coef


def reduce_ridge(columns: Block, ridge: Array) -> tuple[Block, Array, Callable[[Array], Array]]:
    """Replace more ridge-penalized columns than rows by an equivalent few.

    Returns the new columns, their ridge weights, and a map from rows of their
    coefficients to those of the old columns. No p x p matrix is formed.
    """
    shrunk = ridge > 0
    if shrunk.sum() <= columns.shape[1]:
        return columns, ridge, lambda coef: coef
    inverse = np.divide(1.0, ridge, out=np.zeros(len(ridge)), where=shrunk)
    check_dense(columns.shape[1], columns.shape[1], "A ridge's products of all pairs of rows", 6)
    kernel = np.zeros((columns.shape[1],) * 2)
    for start in range(0, len(columns), 1024):
        part = np.asarray(columns[start : start + 1024]) * np.sqrt(
            inverse[start : start + 1024, None]
        )
        kernel += part.T @ part
    values, vectors = np.linalg.eigh(kernel)
    rank = values > 1e-12 * values[-1]
    values, vectors, free = values[rank], vectors[:, rank].T, int((~shrunk).sum())
    # The new columns have variance 1, like any others.
    n = columns.shape[1]
    reduced = np.vstack([columns[~shrunk], np.sqrt(n) * vectors])

    def restore(coef: Array) -> Array:
        full = (columns @ ((coef[..., free:] * (np.sqrt(n) / values)) @ vectors).T).T
        full *= inverse
        full[..., ~shrunk] = coef[..., :free]
        return full

    return reduced, np.append(np.zeros(free), n / values), restore
