"""A small dense design, as a standardized copy."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from penreg._compile import entry
from penreg._typing import Array
from penreg.matrices.base import Matrix, Moments, weighted_gram
from penreg.matrices.columns import NO_COARSE, NO_SOURCE, Columns, ordered, read_only

_CACHED = 100_000  # elements that the processor keeps at hand


class DenseMatrix(Matrix):
    """An array with one row a column."""

    def __init__(self, data: Array) -> None:
        self._data, (self.p, self.n) = data, data.shape

    @classmethod
    def standardize(
        cls, exog: Array, rows: Array | None, shares: Array, centred: bool, intercept: int | None
    ) -> tuple[Self, Moments]:
        """Return `rows` of `exog` (None: all), with columns of variance 1 under `shares`."""
        data, moments = _transposed(exog, rows), Moments(*np.empty((3, exog.shape[1])))
        standardize_rows(data, shares, centred, moments)
        if intercept is not None:
            data[intercept] = 1.0
        return cls(data), moments

    def block(self, columns: Array) -> Array:
        """Return some columns: a view, if they are neighbours."""
        if len(columns) and (columns[1:] - columns[:-1] == 1).all():
            return self._data[columns[0] : columns[-1] + 1]
        return self._data[columns]

    part = block

    def at_rows(self, rows: Array | slice) -> Array:
        """Return some rows of all columns."""
        return self._data[:, rows]

    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`."""
        (used,) = np.nonzero(coef if coef.ndim == 1 else coef.any(axis=0))
        return coef[..., used] @ self._data[used] if 4 * len(used) < self.p else coef @ self._data

    def correlate(self, values: Array) -> Array:
        """Return `values @ X`."""
        return values @ self._data.T

    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""
        return np.einsum("ji,ji,i->j", self._data, self._data, weights)

    def gram(self, weights: Array) -> Array:
        """Return `X.T @ diag(weights) @ X`."""
        return weighted_gram(self._data, weights)

    def rotated(self, rotations: Sequence[tuple[Array, Array]]) -> Self:
        """Rotate the groups in place."""
        for members, turn in rotations:
            self._data[members] = turn @ self.block(members)
        return self

    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver."""
        return Columns(self._data, *ordered(self.p, first), *self._coarse, NO_SOURCE)

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        """A copy in 16 bits, by which most columns of a wide design are cleared at less cost."""
        if self.p < self.n or self._data.size <= _CACHED:
            return NO_COARSE
        coarse, units = np.empty((self.p, self.n), np.int16), np.empty(self.p)
        round_rows(self._data, coarse, units)
        return coarse, units


@lru_cache(maxsize=4)
def probe(n: int) -> Array:
    """Return a fixed, patternless vector, by which equal columns are found."""
    return np.random.default_rng(0).uniform(-1, 1, n) / n


def standardize_rows(data: Array, shares: Array, centred: bool, moments: Moments) -> None:
    """Standardize each row of `data` in place, and fill in its `moments`."""
    _standardize(data, shares, probe(len(shares)), centred, *moments)


def _transposed(exog: Array, rows: Array | None) -> Array:
    """Copy the rows of a design into one row a column."""
    (n, p), by_column = exog.shape, exog.flags.f_contiguous
    if rows is None and not exog.flags.c_contiguous:
        return exog.T.copy()
    starts = (np.arange(n) if rows is None else rows) * (1 if by_column else p)
    values = read_only(exog.ravel("F" if by_column else "C"))
    return gathered(values, starts, np.arange(p) * (n if by_column else 1))


def gathered(values: Array, rows: Array, columns: Array) -> Array:
    """Return `values[columns[:, None] + rows]`."""
    data = np.empty((len(columns), len(rows)))
    by_column = len(columns) < 2 or abs(columns[1] - columns[0]) > rows.max(initial=0)
    offsets = (np.ascontiguousarray(each, np.int64) for each in (rows, columns))
    _gather(values, *offsets, max(len(rows), 1) if by_column else 64, data)
    return data


@entry
def _gather(source: Array, rows: Array, columns: Array, height: int, data: Array) -> None:
    """Work in tiles of this height, which stay in cache."""
    p, n = data.shape
    for left in range(0, p, 128):
        for top in range(0, n, height):
            tile = rows[top : top + height]
            for j in range(left, p if p < left + 128 else left + 128):
                target, start = data[j, top:], columns[j]
                for i in range(len(tile)):
                    target[i] = source[np.uint64(tile[i] + start)]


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
def round_rows(data: Array, coarse: Array, units: Array) -> None:
    """Round each row of `data` to 16 bits, as whole multiples of its unit."""
    for j in range(len(data)):
        column, target, top = data[j], coarse[j], np.int32(0)
        for i in range(len(column)):  # at most twice the maximum, and this vectorizes
            top = np.int32(top | np.int32(abs(column[i])))
        units[j], factor = (top + 1) / 32767.0, 32767.0 / (top + 1)
        for i in range(len(column)):
            target[i] = np.int32(np.rint(column[i] * factor))
