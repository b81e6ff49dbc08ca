"""A plain matrix that serves several linear predictors.

Column j has `width` parameters, from `j * width` on. Parameter k of them adds the column times row
k of the *contrasts* to the predictors, which stand one after the other. The source's first settings
are this matrix's, and the rest of it is the plain one's.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from penreg._compile import entry, inlined_kernel, kernel
from penreg._limits import check_dense
from penreg._typing import Array
from penreg.matrices import products
from penreg.matrices.base import COPIED, Block, Matrix
from penreg.matrices.choice import as_matrix
from penreg.matrices.columns import Columns, Source, connect, ordered
from penreg.matrices.implicit import VECTORS

_MOST_FOR_HESSIAN = 400  # parameters
ORDER, POSITION = range(2)  # rows of `Columns.plain`


class StackedMatrix(Matrix):
    """The Kronecker product of a matrix and some contrasts, which is never formed."""

    def __init__(self, plain: Matrix, contrasts: Array) -> None:
        self.plain, self.contrasts, self.width = plain, contrasts, len(contrasts)
        self.n, self.p, self.is_sparse = plain.n * self.width, plain.p * self.width, plain.is_sparse

    @property
    def prefers_columns(self) -> bool:
        """Whether the plain matrix does, or the Hessian could be far larger than its columns."""
        return self.is_sparse or self.p > _MOST_FOR_HESSIAN

    def block(self, columns: Array) -> Array:
        """Return some columns as a dense array."""
        check_dense(len(columns), self.n, "A dense copy of the columns")
        own, place = np.unique(columns // self.width, return_inverse=True)
        values = self.contrasts[columns % self.width, :, None] * self.plain.block(own)[place, None]
        return values.reshape(len(columns), self.n)

    def part(self, columns: Array) -> Block:
        """Return some columns: as a matrix of this kind, if they are many and whole."""
        own = columns[:: self.width] // self.width
        whole = np.array_equal(columns, (own[:, None] * self.width + np.arange(self.width)).ravel())
        if not whole or len(columns) * self.n * self.width <= COPIED:
            return self.block(columns)
        return StackedMatrix(as_matrix(self.plain.part(own)), self.contrasts)

    def at_rows(self, rows: Array | slice) -> Array:
        """Return some rows of all columns."""
        predictor, own = np.divmod(np.arange(self.n)[rows], self.plain.n)
        return (self.plain.at_rows(own)[:, None] * self.contrasts[:, predictor]).reshape(self.p, -1)

    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`."""
        rows = (coef.reshape(-1, self.plain.p, self.width) @ self.contrasts).swapaxes(1, 2)
        return self.plain.predict(rows.reshape(-1, self.plain.p)).reshape(*coef.shape[:-1], self.n)

    def correlate(self, values: Array) -> Array:
        """Return `values @ X`."""
        sums = self.plain.correlate(values.reshape(-1, self.plain.n))
        sums = self.contrasts @ sums.reshape(-1, self.width, self.plain.p)
        return sums.swapaxes(1, 2).reshape(*values.shape[:-1], self.p)

    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""
        rows = self.contrasts**2 @ weights.reshape(self.width, -1)
        return np.column_stack([self.plain.squares(row) for row in rows]).ravel()

    def rotated(self, rotations: Sequence[tuple[Array, Array]]) -> Matrix:
        """Refuse: groups are rotated in the plain matrix."""
        raise TypeError("Rotate the plain matrix.")

    @cached_property
    def _held(self) -> Matrix:
        """The plain matrix; for descent on dense columns, as a copy."""
        in_place = self.is_sparse or not self.prefers_columns
        return self.plain if in_place else as_matrix(np.asarray(self.plain))

    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver."""
        own, (p, n) = self._held.for_kernel(first[:0]), self.plain.shape
        settings = np.concatenate([connect(_combine, _cross, _fetch), own.source.settings])
        rows = own.data.shape[1] if self.is_sparse else n
        # Products use the start of this; so does descent on the columns, which also uses the end.
        shared = max(max(VECTORS, self.width) * p, 2 * (self.width + 1) * (rows + 1))
        spare = np.empty(shared + 3 * self.n)
        return Columns(
            own.data, *ordered(self.p, first), own.coarse[:0], own.units,
            own.source._replace(settings=settings), self.contrasts, np.full((2, p), -1), spare,
        )  # fmt: skip


@inlined_kernel
def plain_columns(columns: Columns) -> Columns:
    """Return the plain matrix, in the order that `Columns.plain` holds."""
    s, plain = columns.source, columns.plain
    source = Source(s.settings[1:], s.values, s.indices, s.rows, s.places, s.scaling)
    return Columns(
        columns.data, plain[ORDER], plain[POSITION], columns.coarse, columns.units, source,
        columns.contrasts, plain, columns.spare,
    )  # fmt: skip


@kernel
def _list(columns: Columns, start: int, stop: int) -> int:
    """Put first in the plain order the columns behind some parameters; return their number."""
    plain, count = columns.plain, 0
    for q in range(start, stop):
        j = columns.order[q] // len(columns.contrasts)
        if plain[POSITION, j] < 0:
            plain[ORDER, count], plain[POSITION, j] = j, count
            count += 1
    return count


@kernel
def _forget(columns: Columns, count: int) -> None:
    for a in range(count):
        columns.plain[POSITION, columns.plain[ORDER, a]] = -1


@entry
def _combine(weights: Array, columns: Columns, count: int, out: Array) -> None:
    contrasts, used, width = columns.contrasts, _list(columns, 0, count), len(columns.contrasts)
    mixed = columns.spare[: width * used].reshape((width, used))
    for r in range(len(weights)):
        products.clear(columns.spare[: width * used])
        for q in range(count):
            j, k = divmod(columns.order[q], width)
            for c in range(width if weights[r, q] != 0.0 else 0):
                mixed[c, columns.plain[POSITION, j]] += weights[r, q] * contrasts[k, c]
        predictors = out[r].reshape((width, out.shape[1] // width))
        for top in range(0, width, VECTORS):
            products.combine(
                mixed[top : top + VECTORS], plain_columns(columns), used, predictors[top:]
            )
    _forget(columns, used)


@entry
def _cross(left: Array, columns: Columns, start: int, stop: int, out: Array) -> None:
    contrasts, used, width = columns.contrasts, _list(columns, start, stop), len(columns.contrasts)
    batch = max(VECTORS // width, 1)
    sums = columns.spare[: batch * width * used].reshape((batch * width, used))
    for first in range(0, len(left), batch):
        some = left[first : first + batch]
        rows = some.reshape((len(some) * width, left.shape[1] // width))
        for top in range(0, len(rows), VECTORS):
            products.cross(rows[top : top + VECTORS], plain_columns(columns), 0, used, sums[top:])
        for q in range(start, stop):
            j, k = divmod(columns.order[q], width)
            for r in range(len(some)):
                total, a = 0.0, columns.plain[POSITION, j]
                for c in range(width):
                    total += contrasts[k, c] * sums[r * width + c, a]
                out[first + r, q] = total
    _forget(columns, used)


@entry
def _fetch(columns: Columns, q: int, out: Array) -> None:
    width = len(columns.contrasts)
    (j, k), n = divmod(columns.order[q], width), len(out) // width
    columns.plain[ORDER, 0], column = j, columns.spare[:n]
    products.fetch(plain_columns(columns), 0, column)
    for c in range(width):
        target, factor = out[c * n :], columns.contrasts[k, c]
        for i in range(n):
            target[i] = factor * column[i]
