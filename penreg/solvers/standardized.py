"""The standardized design. Standardizing, and undoing it, happen here alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from penreg._limits import check_dense
from penreg._typing import Array, Exog
from penreg.losses.base import Loss
from penreg.matrices.base import COPIED, Block, chunks, weighted_gram
from penreg.matrices.choice import standardize
from penreg.solvers.layout import ParameterLayout, by_predictor, columns_of
from penreg.solvers.linear import independent, is_well_conditioned, triangle

# A standardized column whose own part is shorter than this is a combination of the others.
_SPANNED = 1e-9
#: More sparse columns than this are too many for checks that take the cube of their number.
_MANY = 2000


@dataclass(eq=False)
class Sample:
    """Data on their own scale. `rows` picks from `exog`, so a fold or resample copies nothing."""

    exog: Exog
    intercept: int | None
    loss: Loss
    #: Integer labels of rows that belong together.
    clusters: Array | None = None
    rows: Array | None = None
    #: The columns of each term of a formula; and pairs of terms, of which the first is a
    #: margin of the second. Given only where they are used.
    terms: Sequence[Sequence[int]] = ()
    margins: Sequence[tuple[int, int]] = ()
    #: The number of completed frames that stand one below the other.
    copies: int = 1

    #: What takes the place of the sandwich's `Support`, where the rows are stand-ins.
    support: ClassVar[Any] = None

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

    def predictor(self, columns: Array, rows: Array | None = None) -> Callable[[Array], Array]:
        """Return a function from rows of coefficients of `columns` to predictions for `rows`."""
        rows = np.arange(len(self.loss.y)) if rows is None else rows
        rows, width = rows if self.rows is None else self.rows[rows], self.loss.width
        each = self._products(columns_of(columns, width), rows)
        if width == 1:
            return each
        return lambda params: each(
            np.concatenate(by_predictor(np.atleast_2d(params), width))
        ).reshape(*params.shape[:-1], -1)

    def _products(self, columns: Array, rows: Array) -> Callable[[Array], Array]:
        if sparse.issparse(self.exog):
            stored = self.exog[:, columns].tocsr()[rows]
            return lambda params: (stored @ params.T).T
        if len(rows) * len(columns) <= COPIED:
            block = self.exog[np.ix_(rows, columns)].T
            return lambda params: params @ block
        parts = np.array_split(rows, len(rows) * len(columns) // COPIED + 1)
        return lambda params: np.hstack([params @ self.exog[np.ix_(p, columns)].T for p in parts])

    def narrowed(self, columns: Array) -> Self:
        """Return a copy of the columns behind some parameters, which are in rising order."""
        columns = columns_of(columns, self.loss.width)
        inside = self.intercept is not None and self.intercept in columns
        intercept = int(columns.searchsorted(self.intercept or 0)) if inside else None
        return replace(self, exog=self.exog[:, columns], intercept=intercept, terms=(), margins=())


class Basis(NamedTuple):
    """Independent columns, with a well-conditioned design that spans them."""

    columns: Array
    #: One row a column.
    data: Block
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
    """A sample's standardized matrix, with the rows in the loss's best order.

    Columns have weighted variance 1, and mean 0 if there is an intercept. The
    intercept's own column is 1. A group's columns are orthonormal.
    """

    def __init__(
        self,
        sample: Sample,
        weights: Array,
        groups: Array | None,
        centred: bool = False,
        bounds: Array | None = None,
    ) -> None:
        """Standardize. `weights` are penalty weights, and `groups` integer labels by column.

        With `centred`, columns lose their means whatever the model. `bounds` are the lowest and
        the highest coefficients, on the data's own scale.
        """
        self.sample, self.intercept, self.groups = sample, sample.intercept, groups
        self.order = sample.loss.row_order()
        ordered = sample if self.order is None else sample.take(self.order)
        #: The stored row behind each of the design's, unless they are the same.
        self.rows = ordered.rows
        self.shift = ordered.loss.centre() if self.intercept is not None else 0.0
        self.loss = replace(
            ordered.loss, y=ordered.loss.y - self.shift if self.shift else ordered.loss.y
        )
        self.n, self.p = self.loss.n_rows, sample.exog.shape[1]

        centred |= self.intercept is not None or self.loss.shift_invariant
        share = self.loss.shares
        self.matrix, moments = standardize(
            sample.exog, ordered.rows, share, centred, self.intercept
        )
        self.centres, self.scales, self.usable = moments.centres, moments.scales, moments.scales > 0
        if (j := self.intercept) is not None:
            self.scales[j], self.centres[j], self.usable[j] = self.centres[j], 0, True
        #: Columns that do not vary.
        self.constant = (~self.usable).nonzero()[0]
        self.scales[self.constant] = 1.0
        self.layout = ParameterLayout(self.p, self.intercept)
        self._rotations: list[tuple[Array, Array]] = []
        #: Columns that earlier ones of their group span.
        self.redundant: list[int] = []
        if groups is not None:
            self._orthonormalize(groups, share)
        #: The bounds of the standardized coefficients.
        self.box, self._bounds = None if bounds is None else bounds * np.abs(self.scales), bounds
        if bounds is not None:  # a copy may reach where the other's bounds do not
            weights = np.where(np.isfinite(bounds).any(axis=0), math.inf, weights)
        #: Pairs of a column that is left out and the one that it copies.
        self.copies = self._drop_copies(moments.marks, weights)

    def _orthonormalize(self, groups: Array, share: Array) -> None:
        order = np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            members = members[self.usable[members] & (members != self.intercept)]
            if len(members) < 2:
                continue
            data = self.matrix.part(members)
            gram, keep = weighted_gram(data, share), np.ones(len(members), bool)
            if is_well_conditioned(gram):
                root = np.linalg.cholesky(gram)
            else:
                keep, root = self._triangle(members, data)
            self.usable[members[~keep]] = False
            self.redundant += members[~keep].tolist()
            members = members[keep]
            inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            self._rotations.append((members, inverse))
            self.layout.join(members)
        if self._rotations:
            self.matrix = self.matrix.rotated(self._rotations)

    def _triangle(self, columns: Array, data: Block) -> tuple[Array, Array]:
        """Mark the columns that earlier ones do not span, and return their Gram matrix's root."""
        # Values far from zero were rounded more coarsely than their spread suggests.
        rounding = 1e-14 * np.abs(self.centres / self.scales)[columns].max()
        root = np.sqrt(self.loss.shares)
        blocks = ((data[:, rows] * root[rows]).T for rows in chunks(data))
        keep, upper = triangle(chain([np.empty((0, len(data)))], blocks), _SPANNED + rounding)
        return keep, upper.T

    def basis(self, columns: Array) -> Basis:
        """Return those of `columns` that no earlier ones span, in a form fit for solving."""
        gram, data = self.gram_of(columns), self.matrix.part(columns)
        if is_well_conditioned(gram):
            return Basis(columns, data, None)
        if self.matrix.is_sparse and len(columns) * self.n > 10 * COPIED:  # a QR would fill it in
            columns = columns[independent(gram)]
            return Basis(columns, self.matrix.part(columns), None)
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
        (single,) = (self.usable & (self.layout.size == 1) & (weights < math.inf)).nonzero()
        single = single[marks[single].argsort()]
        apart = marks[single[1:]] - marks[single[:-1]] > 1e-11
        if apart.all():
            return []
        runs = np.cumsum(np.r_[True, apart])
        single = single[np.lexsort((single, weights[single], runs))]
        firsts = single[np.searchsorted(runs, runs)]
        later = (single != firsts) & (single != self.intercept)
        pairs = np.column_stack([single, firsts])[later]
        pairs = pairs[self.matrix.are_copies(*pairs.T)] if len(pairs) else pairs
        self.usable[pairs[:, 0]] = False
        return sorted(map(tuple, pairs.tolist()))

    def is_vast(self, columns: Array) -> bool:
        """Whether these are so many sparse columns that their Gram matrix is best not formed."""
        return self.matrix.is_sparse and len(columns) > _MANY

    @cached_property
    def gram(self) -> Array:
        """The loss's `gram` of all columns."""
        return self.loss.gram(self.matrix.part(np.arange(self.p)))

    def gram_of(self, columns: Array) -> Array:
        """Return the loss's `gram` of some columns, without copying most of the design."""
        check_dense(len(columns), len(columns), "The Gram matrix of the model's columns", 8)
        if "gram" in vars(self) or (3 * len(columns) > self.p and self.p <= _MANY):
            return self.gram[np.ix_(columns, columns)]
        return self.loss.gram(self.matrix.part(columns))

    def units(self, standardize: bool) -> Array:
        """Return what turns a standardized coefficient into the one that is penalized."""
        if standardize:
            return np.ones(self.p)
        return np.where(self.layout.size > 1, 1.0, 1.0 / np.abs(self.scales))

    @property
    def plain(self) -> "StandardizedDesign":
        """The design with one parameter for each of the data's columns."""
        return self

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
        params[..., wide.searchsorted(columns)] = coef
        params = self.unrotate(wide, params) / self.scales[wide]
        if self.intercept is not None:
            moved = self.shift * shift - params @ self.centres[wide]
            params[..., wide.searchsorted(self.intercept)] += moved / self.scales[self.intercept]
        for bound in self._bounds[:, wide] if shift and self._bounds is not None else ():
            params = np.where(np.isclose(params, bound, 1e-10, 0), bound, params)  # undo rounding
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

    def standardize(self, params: Array) -> Array:
        """Undo `params`."""
        coef = params * self.scales
        if self.intercept is not None:
            coef[self.intercept] += params @ self.centres - self.shift
        for members, inverse in self._rotations:
            coef[members] = np.linalg.solve(inverse.T, coef[members])
        return coef
