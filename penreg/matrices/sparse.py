"""A sparse design, whose centring is implicit.

In the source, `values` and `indices` are those of a CSC array, `places` says where each column
starts and stops, and `rows` which stored row each row of the matrix is (empty: all, in order).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from penreg._compile import entry, inlined_kernel, loop_kernel
from penreg._limits import check_dense, check_sparse
from penreg._typing import Array, Sparse
from penreg.matrices.base import ByRows, Matrix, Moments
from penreg.matrices.columns import (
    FACTOR,
    NO_COARSE,
    NO_ROWS,
    OFFSET,
    SHIFT,
    Columns,
    Source,
    connect,
    ordered,
    read_only,
)
from penreg.matrices.dense import probe
from penreg.matrices.implicit import ImplicitMatrix
from penreg.matrices.products import clear

START, STOP = range(2)


class SparseMatrix(ImplicitMatrix):
    """Rows of a CSC array with no repeated entries."""

    is_sparse = True

    def __init__(self, exog: Sparse, rows: Array | None, centred: bool, intercept: int) -> None:
        """Take `rows` of `exog` (None: all) as they are."""
        (self._height, self.p), bounds = exog.shape, exog.indptr
        self.n = self._height if rows is None else len(rows)
        self.source = Source(
            connect(_combine, _cross, _fetch, centred=centred, intercept=intercept),
            read_only(exog.data),
            np.require(exog.indices, np.int32, "W"),
            NO_ROWS if rows is None else rows.astype(np.int32),
            np.array([bounds[:-1], bounds[1:]], np.int64),
            np.zeros((3, self.p)),
        )
        self.source.scaling[FACTOR] = 1.0

    @classmethod
    def standardize(
        cls, exog: Sparse, rows: Array | None, shares: Array, centred: bool, intercept: int | None
    ) -> tuple[Self, Moments]:
        """Return what `DenseMatrix.standardize` does, without filling in a zero."""
        made = cls(exog, rows, centred, -1 if intercept is None else intercept)
        moments, vectors = Moments(*np.empty((3, made.p))), (shares, probe(made.n), np.ones(made.n))
        _standardize(made.source, np.array([made._spread(v) for v in vectors]), *moments)
        if intercept is not None:
            made.source.scaling[:, intercept] = 0.0, 1.0 / moments.centres[intercept], 0.0
        return made, moments

    def _spread(self, values: Array) -> Array:
        """Add values by row up by stored row."""
        rows = self.source.rows
        return np.bincount(rows, values, self._height) if len(rows) else values

    def _narrowed(self, columns: Array) -> Self:
        twin, settings = super()._narrowed(columns), self.source.settings.copy()
        settings["intercept"] = next(iter(np.flatnonzero(columns == settings["intercept"])), -1)
        twin.source = twin.source._replace(settings=settings)
        vars(twin).pop("_by_row", None)
        return twin

    def _scaled(self) -> Sparse:
        """Return a CSC copy of all stored rows, standardized but for the offsets."""
        source = self.source
        (start, stop), (shift, factor, _) = source.places, source.scaling
        bounds, lengths = np.append(0, np.cumsum(stop - start)), stop - start
        at = np.arange(bounds[-1]) + np.repeat(start - bounds[:-1], lengths)
        values = (source.values[at] - np.repeat(shift, lengths)) * np.repeat(factor, lengths)
        return sparse.csc_array((values, source.indices[at], bounds), (self._height, self.p))

    @cached_property
    def _by_row(self) -> Sparse:
        """The same as a CSR array of this matrix's own rows."""
        scaled = self._scaled().tocsr()
        return scaled[self.source.rows] if len(self.source.rows) else scaled

    @property
    def _offsets(self) -> Array:
        return self.source.scaling[OFFSET]

    def block(self, columns: Array) -> Array:
        """Return some columns as a dense array."""
        check_dense(len(columns), self.n, "A dense copy of the columns")
        kernel_view = self._narrowed(columns).for_kernel(np.empty(0, int))
        out = np.empty((len(columns), self.n))
        for q, row in enumerate(out):
            _fetch(kernel_view, q, row)
        return out

    def at_rows(self, rows: Array | slice) -> Array:
        """Return some rows of all columns."""
        part = self._by_row[rows]
        check_dense(self.p, part.shape[0], "A dense copy of the columns")
        return part.toarray("F").T - self._offsets[:, None]

    def transformed(self, transform: Array) -> ByRows:
        """Return the function that gives `transform @ self[:, rows]`."""
        by_column, offsets = np.ascontiguousarray(transform.T), transform @ self._offsets
        return lambda rows: (self._by_row[rows] @ by_column - offsets).T

    def sums_at_entries(self, signed: Array, *others: Array) -> Array:
        """Sum vectors over each column: the first times its entries, others times their sizes."""
        return np.vstack([signed @ self._by_row, np.array(others) @ abs(self._by_row)])

    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""
        scaled, spread, offsets = self._scaled(), self._spread(weights), self._offsets
        return spread @ scaled.power(2) + offsets * (offsets * weights.sum() - 2 * spread @ scaled)

    def gram(self, weights: Array) -> Array:
        """Return `X.T @ diag(weights) @ X`."""
        check_dense(self.p, self.p, "The Gram matrix of these columns")
        rows, offsets = self._by_row, self._offsets
        gram = (rows.T @ (sparse.diags_array(weights) @ rows)).toarray()
        pull = weights @ rows - 0.5 * weights.sum() * offsets
        gram -= np.array([pull, offsets]).T @ np.array([offsets, pull])
        return gram

    def totals_by_label(self, weights: Array, labels: Array) -> Array:
        """Return each column's weighted sum for each label."""
        summing = sparse.csr_array((weights, (labels, np.arange(self.n))))
        totals = (summing @ self._by_row).toarray().T
        totals -= np.outer(self._offsets, np.bincount(labels, weights))
        return totals

    def ranges(self) -> Array:
        """Return each column's largest value less its smallest."""
        return (self._by_row.max(axis=0) - self._by_row.min(axis=0)).toarray().ravel()

    def are_copies(self, ones: Array, others: Array) -> Array:
        """Mark the pairs of columns that are equal up to sign."""
        first, second = self._narrowed(ones), self._narrowed(others)
        signs = np.sign(first.correlate(probe(self.n)) * second.correlate(probe(self.n)))
        gaps = first._by_row - second._by_row @ sparse.diags_array(signs)
        level = first._offsets - signs * second._offsets
        ends = (end.toarray().ravel() - level for end in (gaps.min(axis=0), gaps.max(axis=0)))
        return np.maximum(*map(np.abs, ends)) < 1e-9

    def rotated(self, rotations: Sequence[tuple[Array, Array]]) -> Matrix:
        """Return the matrix with its groups rotated, which gives their columns more entries."""
        alone = np.setdiff1d(np.arange(self.p), np.concatenate([m for m, _ in rotations]))
        cells = [(np.ones(len(alone)), alone, alone)] + [
            (turn.ravel(), np.tile(members, len(members)), np.repeat(members, len(members)))
            for members, turn in rotations
        ]
        values, *at = (np.concatenate(part) for part in zip(*cells, strict=True))
        turns, scaled = sparse.csc_array((values, at), (self.p, self.p)), self._scaled()
        lengths = np.diff(scaled.indptr)
        most = sum(len(m) * min(lengths[m].sum(), self._height) for m, _ in rotations)
        advice = "A group's columns are made orthonormal, which fills them in. Use smaller groups."
        check_sparse(self._height, self.p, int(most), advice)
        settings, rows = self.source.settings[0], self.source.rows
        made = SparseMatrix(
            (scaled @ turns).tocsc(),
            rows if len(rows) else None,
            *settings[["centred", "intercept"]],
        )
        made.source.scaling[OFFSET] = self._offsets @ turns
        return made

    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver, with two vectors by stored row as scratch."""
        return Columns(
            np.empty((2, self._height)), *ordered(self.p, first), *NO_COARSE, self.source
        )


@inlined_kernel
def entries(source: Source, j: int) -> tuple[Array, Array]:
    """Return the stored rows and values of a column."""
    start, stop = source.places[START, j], source.places[STOP, j]
    return source.indices[start:stop], source.values[start:stop]


@entry
def _standardize(source: Source, by_row: Array, means: Array, scales: Array, marks: Array) -> None:
    """Fill in the scaling and the moments. `by_row` has shares, the probe, and counts of rows."""
    centred, shares, probe, counts = source.settings[0].centred, by_row[0], by_row[1], by_row[2]
    probed = n = 0.0
    for i in range(len(probe)):
        probed, n = probed + probe[i], n + counts[i]
    for j in range(len(means)):
        rows, values = entries(source, j)
        mean = size = share = count = drift = square = mark = 0.0
        for a in range(len(rows)):
            weight = shares[rows[a]]
            mean, size = mean + weight * values[a], size + weight * abs(values[a])
            share, count = share + weight, count + counts[rows[a]]
        unit = 1.0 / size if size > 1e-300 else 0.0  # keeps the squares in range
        # A column with no zero may lie far from it, so its centre is taken off each value.
        shift, zeros = (mean if centred else 0.0, 0.0) if count == n else (0.0, 1.0 - share)
        for a in range(len(rows)):
            gap = (values[a] - mean) * unit
            drift, square = drift + shares[rows[a]] * gap, square + shares[rows[a]] * gap * gap
            mark += probe[rows[a]] * (values[a] - shift)
        zeros = zeros if zeros > 1e-14 else 0.0
        drift -= zeros * mean * unit
        variance = square + zeros * (mean * unit) ** 2 - drift * drift
        spread = math.sqrt(variance) if variance > 1e-29 else 0.0 if centred or unit == 0.0 else 1.0
        means[j], scales[j] = mean + drift * size if centred else 0.0, spread * size
        factor = 1.0 / scales[j] if spread else 0.0
        offset = (means[j] - shift) * factor
        source.scaling[SHIFT, j], source.scaling[FACTOR, j] = shift, factor
        source.scaling[OFFSET, j], marks[j] = offset, abs(mark * factor - offset * probed)


@loop_kernel
def spread(source: Source, values: Array, out: Array) -> float:
    """Add values by row up by stored row; return their total."""
    rows, total = source.rows, 0.0
    if len(rows):
        clear(out)
        for i in range(len(values)):
            out[np.uint32(rows[i])] += values[i]
    else:
        for i in range(len(values)):
            out[i] = values[i]
    for i in range(len(values)):
        total += values[i]
    return total


@loop_kernel
def _pick(source: Source, stored: Array, offset: float, out: Array) -> None:
    rows = source.rows
    for i in range(len(rows)):
        out[i] = stored[np.uint32(rows[i])] - offset
    for i in range(len(out) - len(rows)):
        out[i] = stored[i] - offset


@inlined_kernel
def _add_column(source: Source, j: int, multiple: float, stored: Array) -> float:
    """Add a multiple of a column but for its offset, and return that multiple of the offset."""
    rows, values = entries(source, j)
    shift, factor = source.scaling[SHIFT, j], multiple * source.scaling[FACTOR, j]
    for a in range(len(rows)):
        stored[np.uint32(rows[a])] += factor * (values[a] - shift)
    return multiple * source.scaling[OFFSET, j]


@entry
def _combine(weights: Array, columns: Columns, count: int, out: Array) -> None:
    for r in range(len(weights)):
        stored, offset = columns.data[0], 0.0
        clear(stored)
        for q in range(count):
            if weights[r, q] != 0.0:
                offset += _add_column(columns.source, columns.order[q], weights[r, q], stored)
        _pick(columns.source, stored, offset, out[r])


@entry
def _fetch(columns: Columns, q: int, out: Array) -> None:
    source, stored = columns.source, columns.data[0]
    clear(stored)
    _pick(source, stored, _add_column(source, columns.order[q], 1.0, stored), out)


@entry
def _cross(left: Array, columns: Columns, start: int, stop: int, out: Array) -> None:
    source, stored, p = columns.source, columns.data[0], len(columns.order)
    most = 4 * (stop - start) > p  # then they are read in the order of storage
    for r in range(len(left)):
        total = spread(source, left[r], stored)
        for step in range(p if most else stop - start):
            j = step if most else columns.order[start + step]
            q = columns.position[j] if most else start + step
            if start <= q < stop:
                rows, values = entries(source, j)
                shift, product = source.scaling[SHIFT, j], 0.0
                for a in range(len(rows)):
                    product += stored[np.uint32(rows[a])] * (values[a] - shift)
                out[r, q] = product * source.scaling[FACTOR, j] - total * source.scaling[OFFSET, j]
