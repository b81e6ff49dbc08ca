"""What the matrices share that standardize stored data as they read them."""

import copy
from typing import Self

import numpy as np

from penreg._compile import entry
from penreg._limits import check_dense
from penreg._typing import Array
from penreg.matrices import products
from penreg.matrices.base import COPIED, Block, Matrix
from penreg.matrices.columns import Source

#: The most vectors in one compiled product.
VECTORS = 32
_combine, _cross = entry(products.combine), entry(products.cross)


class ImplicitMatrix(Matrix):
    """Some rows of stored data, which are neither copied nor changed."""

    source: Source

    def _narrowed(self, columns: Array) -> Self:
        """Return some columns, on the same stored data."""
        twin, source = copy.copy(self), self.source
        places, scaling = source.places.take(columns, 1), source.scaling.take(columns, 1)
        twin.source, twin.p = source._replace(places=places, scaling=scaling), len(columns)
        return twin

    def block(self, columns: Array) -> Array:
        """Return some columns as a dense array."""
        check_dense(len(columns), self.n, "A dense copy of the columns")
        return self._narrowed(columns).at_rows(slice(None))

    def part(self, columns: Array) -> Block:
        """Return some columns: few as an array, and more as a matrix of this kind."""
        few = len(columns) * self.n <= COPIED or len(columns) < 2
        return self.block(columns) if few else self._narrowed(columns)

    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`, at a cost that follows the non-zero coefficients."""
        rows = np.atleast_2d(coef)
        used = np.flatnonzero(rows.any(axis=0))
        columns, weights = self.for_kernel(used), np.ascontiguousarray(rows[:, used], float)
        out = np.empty((len(rows), self.n))
        for top in range(0, len(rows), VECTORS):
            _combine(weights[top : top + VECTORS], columns, len(used), out[top:])
        return out.reshape(*coef.shape[:-1], self.n)

    def correlate(self, values: Array) -> Array:
        """Return `values @ X`."""
        rows, columns = np.atleast_2d(values), self.for_kernel(np.empty(0, int))
        out = np.empty((len(rows), self.p))
        for top in range(0, len(rows), VECTORS):
            left = np.require(rows[top : top + VECTORS], float, ["C", "W"])
            _cross(left, columns, 0, self.p, out[top:])
        return out.reshape(*values.shape[:-1], self.p)
