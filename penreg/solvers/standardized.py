"""The standardized problem. Standardizing, and undoing it, happen here alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from penreg._compile import entry
from penreg._typing import Array
from penreg.losses.base import Loss, chunks, weighted_gram
from penreg.penalties.kernels import SPEC
from penreg.solvers.compiled.state import Columns
from penreg.solvers.compiled.working_set import seat
from penreg.solvers.linear import independent, is_well_conditioned, triangle
from penreg.solvers.path import KEPT_ZERO

# A standardized column whose own part is shorter than this is a combination of the others.
_SPANNED = 1e-9


@dataclass(eq=False)
class Sample:
    """Data on their own scale. `rows` picks from `exog`, so a fold or resample copies nothing."""

    exog: Array
    intercept: int | None
    loss: Loss
    #: Integer labels of rows that belong together.
    clusters: Array | None = None
    rows: Array | None = None

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        """Return some rows, with new frequencies if given."""
        return replace(
            self,
            loss=self.loss.take(rows, counts),
            clusters=None if self.clusters is None else self.clusters[rows],
            rows=rows if self.rows is None else self.rows[rows],
        )

    def by_units(self, by_trial: bool = True) -> Self:
        """Return the same data, with the independent units as clusters or as observations."""
        rows, loss, labels = self.loss.units(self.clusters, by_trial)
        return replace(self if rows is None else self.take(rows), loss=loss, clusters=labels)

    def predict(self, columns: Array, params: Array) -> Array:
        """Return the linear predictor of each row of `params`, the coefficients of `columns`."""
        if 4 * len(columns) < self.exog.shape[1]:
            eta = params @ self.exog[:, columns].T
        else:
            full = np.zeros((*params.shape[:-1], self.exog.shape[1]))
            full[..., columns] = params
            eta = full @ self.exog.T
        return eta if self.rows is None else eta[..., self.rows]


class Basis(NamedTuple):
    """Independent columns, with a well-conditioned design that spans them."""

    columns: Array
    #: One row a column. It may be a view, which lasts until the problem's columns next move.
    data: Array
    #: `coef @ back` turns coefficients of `data` into those of `columns`; None if they are one.
    back: Array | None

    def to_columns(self, coef: Array) -> Array:
        """Return coefficients of `data`, or rows of them, as those of `columns`."""
        return coef if self.back is None else coef @ self.back

    def from_columns(self, coef: Array) -> Array:
        """Undo `to_columns`."""
        if self.back is None:
            return coef
        return linalg.solve_triangular(self.back, coef, trans="T", lower=True)


class StandardizedDesign:
    """A private, standardized copy of a sample, with the rows in the loss's best order.

    Columns have weighted variance 1, and mean 0 if there is an intercept. The
    intercept's own column is 1. A group's columns are orthonormal.
    """

    def __init__(self, sample: Sample, weights: Array, groups: Array | None) -> None:
        """Standardize. `weights` are penalty weights, and `groups` integer labels by column."""
        self.sample, self.intercept, self.groups = sample, sample.intercept, groups
        self.order = sample.loss.row_order()
        ordered = sample if self.order is None else sample.take(self.order)
        self.shift = ordered.loss.centre() if self.intercept is not None else 0.0
        self.loss = replace(
            ordered.loss, y=ordered.loss.y - self.shift if self.shift else ordered.loss.y
        )
        self.n, self.p = len(self.loss.y), sample.exog.shape[1]

        data = _transposed(sample.exog, ordered.rows)
        self.centres, self.scales, marks = np.empty((3, self.p))
        centred = self.intercept is not None or self.loss.shift_invariant
        share = self.loss.shares
        _standardize(data, share, _probe(self.n), centred, self.centres, self.scales, marks)
        self.usable = self.scales > 0
        if self.intercept is not None:
            j = self.intercept
            data[j], self.scales[j], self.centres[j], self.usable[j] = 1, self.centres[j], 0, True
        #: Columns that do not vary.
        self.constant = (~self.usable).nonzero()[0]
        self.scales[self.constant] = 1.0
        self.columns = Columns.wrap(data)

        #: The groups' layout; the penalty fills in the rest.
        self.layout = np.zeros(self.p, SPEC)
        self.layout["size"], self.layout["head"], self.layout["next"] = 1, np.arange(self.p), -1
        self._rotations: list[tuple[Array, Array]] = []
        #: Columns that earlier ones of their group span.
        self.redundant: list[int] = []
        if groups is not None:
            self._orthonormalize(groups, share)
        #: Pairs of a column that is left out and the one that it copies.
        self.copies = self._drop_copies(marks, weights)

    def _orthonormalize(self, groups: Array, share: Array) -> None:
        data, order = self.columns.data, np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            members = members[self.usable[members] & (members != self.intercept)]
            if len(members) < 2:
                continue
            gram, keep = weighted_gram(data[members], share), np.ones(len(members), bool)
            if is_well_conditioned(gram):
                root = np.linalg.cholesky(gram)
            else:
                keep, root = self._triangle(members, data[members])
            self.usable[members[~keep]] = False
            self.redundant += members[~keep].tolist()
            members = members[keep]
            inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            data[members] = inverse @ data[members]
            self._rotations.append((members, inverse))
            self.layout["size"][members], self.layout["head"][members] = len(members), members[0]
            self.layout["next"][members[:-1]] = members[1:]

    def _triangle(self, columns: Array, data: Array) -> tuple[Array, Array]:
        """Mark the columns that earlier ones do not span, and return their Gram matrix's root."""
        # Values far from zero were rounded more coarsely than their spread suggests.
        rounding = 1e-14 * np.abs(self.centres / self.scales)[columns].max()
        root = np.sqrt(self.loss.shares)
        blocks = ((data[:, rows] * root[rows]).T for rows in chunks(data))
        keep, upper = triangle(chain([np.empty((0, len(data)))], blocks), _SPANNED + rounding)
        return keep, upper.T

    def basis(self, columns: Array) -> Basis:
        """Return those of `columns` that no earlier ones span, in a form fit for solving."""
        if is_well_conditioned(self.gram_of(columns)):
            return Basis(columns, self.front(columns), None)
        data = self.front(columns)
        keep, root = self._triangle(columns, data)
        if keep.all():
            back = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            data = back @ data
            # A partial likelihood is blind to more, such as a column that is constant in strata.
            keep = independent(self.loss.gram(data))
            if keep.all():
                return Basis(columns, data, back)
        return self.basis(columns[keep])

    def _drop_copies(self, marks: Array, weights: Array) -> list[tuple[int, int]]:
        """Of columns equal up to sign and scale, keep the least penalized, then the first."""
        (single,) = (self.usable & (self.layout["size"] == 1) & (weights < math.inf)).nonzero()
        single = single[marks[single].argsort()]
        apart = marks[single[1:]] - marks[single[:-1]] > 1e-11
        copies: list[tuple[int, int]] = []
        if apart.all():
            return copies
        data, bounds = self.columns.data, np.flatnonzero(np.r_[True, apart, True])
        for run in np.flatnonzero(np.diff(bounds) > 1):
            alike = np.sort(single[bounds[run] : bounds[run + 1]])
            first, *others = alike[np.argsort(weights[alike], kind="stable")].tolist()
            for j in others:
                sign = np.sign(data[j] @ data[first])
                if j != self.intercept and np.abs(data[j] - sign * data[first]).max() < 1e-9:
                    copies.append((j, first))
                    self.usable[j] = False
        return sorted(copies)

    @cached_property
    def gram(self) -> Array:
        """The loss's `gram` of all columns."""
        place = self.columns.position
        return self.loss.gram(self.columns.data)[np.ix_(place, place)]

    def gram_of(self, columns: Array) -> Array:
        """Return the loss's `gram` of some columns, without copying most of the design."""
        if "gram" in vars(self) or 3 * len(columns) > self.p:
            return self.gram[np.ix_(columns, columns)]
        return self.loss.gram(self.front(columns))

    def front(self, columns: Array) -> Array:
        """Move these columns to the front and return them: a view, until the next move."""
        seat(self.columns, np.array(columns, np.int64), np.empty((0, self.p)), np.empty(self.p))
        return self.columns.data[: len(columns)]

    def units(self, standardize: bool) -> Array:
        """Return what turns a standardized coefficient into the one that is penalized."""
        if standardize:
            return np.ones(self.p)
        return np.where(self.layout["size"] > 1, 1.0, 1.0 / np.abs(self.scales))

    def sizes(self, coef: Array) -> Array:
        """Return for each column the norm of its group's values."""
        if not self._rotations:
            return np.abs(coef)
        heads = self.layout["head"]
        return np.sqrt(np.bincount(heads, coef**2, self.p))[heads]

    def kept(self, coef: Array) -> Array:
        """Return the columns that are in the model: the non-zero ones, and their groups."""
        return np.flatnonzero(self.sizes(coef))

    def in_own_order(self, values: Array) -> Array:
        """Reorder values that follow the sample's rows."""
        return values if self.order is None else values[self.order]

    def unstandardize(self, columns: Array, coef: Array, shift: bool = True) -> tuple[Array, Array]:
        """Return the columns and rows of `coef` on the data's own scale.

        Without `shift` the map is linear, as a covariance needs.
        """
        present = np.zeros(self.p, bool)
        present[columns] = True
        for members, _ in self._rotations:
            present[members] = present[members].any()
        if self.intercept is not None:
            present[self.intercept] = True
        (wide,) = present.nonzero()
        params = np.zeros((*coef.shape[:-1], len(wide)))
        params[..., wide.searchsorted(columns)] = np.where(np.abs(coef) > 2 * KEPT_ZERO, coef, 0.0)
        params = self.unrotate(wide, params) / self.scales[wide]
        if self.intercept is not None:
            moved = self.shift * shift - params @ self.centres[wide]
            params[..., wide.searchsorted(self.intercept)] += moved / self.scales[self.intercept]
        return wide, params

    def unrotate(self, columns: Array, coef: Array) -> Array:
        """Undo the groups' orthonormalization in rows of `coef`. `columns` holds groups whole."""
        present = np.zeros(self.p, bool)
        present[columns] = True
        for members, inverse in self._rotations:
            if present[members[0]]:
                at = columns.searchsorted(members)
                coef[..., at] = coef[..., at] @ inverse
        return coef

    def params(self, coef: Array) -> Array:
        """Return a full vector of coefficients on the data's own scale."""
        used = np.flatnonzero(coef)
        columns, values = self.unstandardize(used, coef[used])
        params = np.zeros(self.p)
        params[columns] = values
        return params

    def standardize_slopes(self, params: Array) -> Array:
        """Return coefficients of the data's own scale as standardized ones, the intercept aside."""
        coef = params * self.scales
        for members, inverse in self._rotations:
            coef[members] = np.linalg.solve(inverse.T, coef[members])
        return coef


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
