"""Which kind of matrix holds a design."""

from scipy import sparse

from penreg._typing import Array, Exog
from penreg.matrices.base import COPIED, Block, Matrix, Moments
from penreg.matrices.dense import DenseMatrix
from penreg.matrices.sparse import SparseMatrix
from penreg.matrices.view import DenseView


def standardize(
    exog: Exog, rows: Array | None, shares: Array, centred: bool, intercept: int | None
) -> tuple[Matrix, Moments]:
    """Return `rows` of `exog` (None: all), with columns of variance 1 under `shares`.

    The intercept's column is 1. Small designs are copied, which is faster.
    """
    small, rest = exog.shape[0] * exog.shape[1] <= COPIED, (rows, shares, centred, intercept)
    if sparse.issparse(exog):
        if not small:
            return SparseMatrix.standardize(exog, *rest)
        exog = exog.toarray()
    return (DenseMatrix if small else DenseView).standardize(exog, *rest)


def unscaled(exog: Exog) -> Block:
    """Return a design's columns as they are stored."""
    return SparseMatrix(exog, None, False, -1) if sparse.issparse(exog) else exog.T


def as_matrix(columns: Block) -> Matrix:
    """Return a block as a matrix."""
    return columns if isinstance(columns, Matrix) else DenseMatrix(columns)
