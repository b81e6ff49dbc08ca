"""A dense design."""

import math
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from penreg._compile import entry
from penreg._typing import Array
from penreg.matrices.base import Columns, Matrix, Moments

_CACHED = 100_000  # elements that the processor keeps at hand


class DenseMatrix(Matrix):
    """An array with one row a column."""

    def __init__(self, data: Array) -> None:
        self._data, (self.p, self.n) = data, data.shape

    @classmethod
    def standardize(
        cls, exog: Array, rows: Array | None, shares: Array, centred: bool
    ) -> tuple[Self, Moments]:
        """Return `rows` of `exog` (None: all), with columns of variance 1 under `shares`."""
        data, moments = _transposed(exog, rows), Moments(*np.empty((3, exog.shape[1])))
        _standardize(data, shares, _probe(len(shares)), centred, *moments)
        return cls(data), moments

    def block(self, columns: Array) -> Array:
        """Return some columns: a view, if they are neighbours."""
        if len(columns) and (columns[1:] - columns[:-1] == 1).all():
            return self._data[columns[0] : columns[-1] + 1]
        return self._data[columns]

    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`."""
        (used,) = coef.nonzero()
        return coef[used] @ self._data[used] if 4 * len(used) < self.p else coef @ self._data

    def correlate(self, values: Array) -> Array:
        """Return `values @ X`."""
        return values @ self._data.T

    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""
        return np.einsum("ji,ji,i->j", self._data, self._data, weights)

    def replace(self, columns: Array, block: Array | float) -> None:
        """Put other values in place of some columns."""
        self._data[columns] = block

    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver."""
        return Columns(self._data, *self._order(first), *self._coarse)

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        """A copy in 16 bits, by which most columns of a wide design are cleared at less cost."""
        p = self.p if self.p >= self.n and self._data.size > _CACHED else 0
        coarse, units = np.empty((p, self.n), np.int16), np.empty(p)
        if p:
            _round(self._data, coarse, units)
        return coarse, units


@lru_cache(maxsize=4)
def _probe(n: int) -> Array:
    """Return a fixed, patternless unit vector, by which equal columns are found."""
    return np.random.default_rng(0).uniform(-1, 1, n) / n


def _transposed(exog: Array, rows: Array | None) -> Array:
    """Copy the rows of a design into one row a column."""
    n, p = len(exog if rows is None else rows), exog.shape[1]
    data = np.empty((p, n))
    if rows is None and not exog.flags.c_contiguous:
        data[:] = exog.T
        return data
    by_column = exog.flags.f_contiguous
    source = exog.ravel("F" if by_column else "C")
    source.flags.writeable = False  # one type for the kernel, whatever the caller has
    starts = np.arange(n) if rows is None else np.array(rows, np.int64)
    if by_column:
        _gather(source, starts, len(exog), n, data)
    else:
        starts *= p
        _gather(source, starts, 1, 64, data)
    return data


@entry
def _gather(source: Array, starts: Array, stride: int, height: int, data: Array) -> None:
    """Set `data[j, i] = source[starts[i] + stride * j]`, in tiles that stay in cache."""
    p, n = data.shape
    for left in range(0, p, 128):
        for top in range(0, n, height):
            tile = starts[top : top + height]
            for j in range(left, p if p < left + 128 else left + 128):
                target = data[j, top:]
                for i in range(len(tile)):
                    target[i] = source[np.uint64(tile[i] + stride * j)]


@entry
def _standardize(
    data: Array,
    share: Array,
    probe: Array,
    centred: bool,
    means: Array,
    scales: Array,
    marks: Array,
) -> None:
    """Standardize each row of `data` in place. A constant one gets scale 0, if it is `centred`."""
    for j in range(len(data)):
        column = data[j]
        mean = size = 0.0
        for i in range(len(column)):
            mean += share[i] * column[i]
            size += share[i] * abs(column[i])
        unit = 1.0 / size if size > 1e-300 else 0.0  # keeps the squares in range
        drift = square = 0.0
        for i in range(len(column)):
            column[i] = (column[i] - mean) * unit
            drift += share[i] * column[i]
            square += share[i] * column[i] * column[i]
        variance = square - drift * drift
        spread = math.sqrt(variance) if variance > 1e-29 else 0.0 if centred or unit == 0.0 else 1.0
        means[j], scales[j] = mean + drift * size if centred else 0.0, spread * size
        shift, factor = drift if centred else -mean * unit, 1.0 / spread if spread else 0.0
        mark = 0.0
        for i in range(len(column)):
            column[i] = (column[i] - shift) * factor
            mark += probe[i] * column[i]
        marks[j] = abs(mark)


@entry
def _round(data: Array, coarse: Array, units: Array) -> None:
    for j in range(len(data)):
        column, target, top = data[j], coarse[j], np.int32(0)
        for i in range(len(column)):  # at most twice the maximum, and this vectorizes
            top = np.int32(top | np.int32(abs(column[i])))
        units[j], factor = (top + 1) / 32767.0, 32767.0 / (top + 1)
        for i in range(len(column)):
            target[i] = np.int32(np.rint(column[i] * factor))
