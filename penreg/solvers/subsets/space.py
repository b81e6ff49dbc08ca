"""What the subset searches share: quick unpenalized fits, and the best subset of each size."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from penreg._typing import Array
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.linear import independent
from penreg.solvers.solutions import Solution
from penreg.solvers.unpenalized import UnpenalizedFitter

#: Scores mean losses and sizes, as numbers or arrays. It rises with both; lower is better.
Score = Callable[[Any, Any], Any]

# Losses closer than this share are not told apart.
_TIE = 1e-10
_NEWTON_STEPS = 50
_SMALL_GRAM = 200  # columns


class Subset(NamedTuple):
    """The unpenalized fit of some units, with the columns that are always in."""

    units: frozenset[int]
    #: Their columns, less any that earlier ones span, and the coefficients of those.
    columns: Array
    coef: Array
    loss: float

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.columns)


class SubsetSpace:
    """The subsets of a problem. A *unit* is a column or a group, which is in or out as a whole."""

    def __init__(
        self, fitter: UnpenalizedFitter, null: Solution, candidates: Array, perfect: float
    ) -> None:
        """`null` fits the columns that are always in. A loss below `perfect` counts as zero."""
        self.fitter, self.loss, design = fitter, fitter.loss, fitter.design
        forced = null.support
        self.null = Subset(frozenset(), forced, null.coef[forced], null.loss)
        self.perfect = max(perfect, self.loss.saturation(null.loss, 1e-9), 0.0)
        heads = design.layout.head[candidates]
        _, units, self.widths = np.unique(heads, return_inverse=True, return_counts=True)
        #: The candidate columns unit by unit, where each unit starts, and each column's unit.
        self.candidates = candidates[np.argsort(units, kind="stable")]
        self.starts = np.cumsum(self.widths) - self.widths
        self.unit_of = np.full(design.p, -1)
        self.unit_of[candidates] = units
        flat = self.candidates.tolist()
        self.members = [flat[a : a + w] for a, w in zip(self.starts, self.widths, strict=True)]
        #: How many fits did not converge.
        self.failures = 0
        #: Under a hierarchy, all other units that a unit cannot be without.
        self.needs: dict[int, frozenset[int]] = {}

    def __len__(self) -> int:
        return len(self.members)

    def with_margins(self, units: frozenset[int]) -> frozenset[int]:
        """Return `units` and all that they need."""
        return units.union(*(self.needs.get(u, ()) for u in units)) if self.needs else units

    def without(self, units: frozenset[int], unit: int) -> frozenset[int]:
        """Return `units` less one of them, and less all that need it."""
        return frozenset(u for u in units if u != unit and unit not in self.needs.get(u, ()))

    def columns(self, units: Iterable[int]) -> Array:
        """Return the columns that are always in, and then those of `units`."""
        own = [j for unit in sorted(units) for j in self.members[unit]]
        return np.array(self.null.columns.tolist() + own, np.intp)

    def data(self, columns: Array) -> Array:
        """Return some columns, one a row."""
        return self.fitter.design.matrix.block(columns)

    @cached_property
    def _gram(self) -> Array | None:
        design = self.fitter.design
        return design.gram if design.p <= _SMALL_GRAM else None

    def gram(self, columns: Array) -> Array:
        """Return the loss's `gram` of some columns."""
        if self._gram is None:
            return self.loss.gram(self.data(columns))
        return self._gram[columns[:, None], columns]

    @cached_property
    def has_full_rank(self) -> bool:
        """Whether all columns are known to be independent."""
        columns = self.columns(range(len(self)))
        return len(columns) <= _SMALL_GRAM and bool(independent(self.gram(columns)).all())

    def basis(self, units: Iterable[int]) -> Array:
        """Return the `columns` of `units` that no earlier ones span."""
        columns = self.columns(units)
        if self.has_full_rank or independent(self.gram(columns)).all():
            return columns
        return self.fitter.design.basis(columns).columns

    def spread(self, subset: Subset) -> Array:
        """Return the coefficients of all columns."""
        coef = np.zeros(self.fitter.design.p)
        coef[subset.columns] = subset.coef
        return coef

    def solution(self, subset: Subset) -> Solution:
        """Return a subset as a solution, which has no lam."""
        return Solution(self.spread(subset), subset.loss, lam=math.nan, free=subset.columns)

    def fit(self, units: frozenset[int], start: Array | None = None) -> Subset:
        """Fit `units`. `start` has a coefficient for every column."""
        if not units:
            return self.null
        columns = self.basis(units)
        if len(columns) == self.null.size:
            return self.null._replace(units=units)
        if self.loss.is_smooth:
            found = None if start is None else self._newton(columns, start[columns], warm=True)
            found = found or self._newton(columns, self.spread(self.null)[columns], warm=False)
            if found:
                return Subset(units, columns, *found)
            start = None
        fit = self.fitter.unpenalized(columns, start)
        self.failures += fit.status != CONVERGED and not len(fit.separated)
        if not math.isfinite(fit.loss):  # outside the link's domain; a NaN would upset every rank
            return Subset(units, columns, self.spread(self.null)[columns], self.null.loss)
        return Subset(units, columns, fit.coef[columns], fit.loss)

    def _newton(self, columns: Array, coef: Array, warm: bool) -> tuple[Array, float] | None:
        """Return the coefficients and the loss; None where plain Newton steps do not get there.

        A search makes thousands of small fits from good starts, each of which takes less
        time this way than the path driver needs to set itself up.
        """
        loss, data, root = self.loss, self.data(columns), None
        eta = coef @ data
        value, score = loss.evaluate(eta)
        if warm and not loss.is_quadratic and not value <= 1.5 * self.null.loss:
            return None
        for _ in range(_NEWTON_STEPS):
            if value <= self.perfect:
                return coef, value
            gradient = data @ score
            if root is not None:  # the last Hessian is good enough to tell that this is the end
                step = lapack.dpotrs(root, gradient, lower=True)[0]
                if step @ gradient <= 0.1 * _TIE * value:
                    return coef - step, value
            hessian = self.gram(columns) if loss.is_quadratic else loss.information(eta, data)
            root, step, failed = lapack.dposv(hessian, gradient, lower=True)
            if failed or not np.isfinite(step).all():
                return None
            if step @ gradient <= 0.1 * _TIE * value:
                return coef, value
            for _ in range(12):
                eta = (coef - step) @ data
                lower, score = loss.evaluate(eta)
                if lower < value:
                    break
                step = 0.5 * step
            else:
                return None
            coef, value = coef - step, lower
        return None


class BestBySize:
    """The best subset found of each size, and what another must achieve to be of use."""

    def __init__(self, space: SubsetSpace, max_size: int, score: Score | None = None) -> None:
        """With a `score`, only its minimum is sought; otherwise the best subset of each size."""
        self.space, self.max_size, self.score = space, max(max_size, space.null.size), score
        self.best: dict[int, Subset] = {}
        self.lowest = math.inf
        # By size, the loss to beat: no larger subset is of use unless it fits better.
        self._ceiling = np.full(space.null.size + len(space.candidates) + 2, math.inf)
        self._ceiling[self.max_size + 1 :] = -math.inf
        self.offer(space.null)

    def offer(self, subset: Subset) -> None:
        """Keep `subset` if it is the best of its size."""
        size, loss = subset.size, subset.loss
        bar = -math.inf if loss <= self.space.perfect else loss * (1 - _TIE)
        held = self.best.get(size)
        if size > self.max_size or (held is not None and loss >= held.loss * (1 - _TIE)):
            return
        if held is None or held.loss > self.space.perfect:
            self.best[size] = subset
            np.minimum(self._ceiling[size:], bar, out=self._ceiling[size:])
            if self.score is not None:
                self.lowest = min(self.lowest, float(self.score(loss, size)))

    def wants(self, loss: float, size: int) -> bool:
        """Whether a subset of at least this loss and size could be of use."""
        if not loss < self._ceiling[size]:
            return False
        return self.score is None or bool(self.score(loss, size) <= self._bar)

    def wants_each(self, losses: Array, sizes: Array) -> Array:
        """Return `wants` for arrays."""
        wanted = losses < self._ceiling[sizes]
        return wanted if self.score is None else wanted & (self.score(losses, sizes) <= self._bar)

    @property
    def _bar(self) -> float:
        """The highest score that is tied with the lowest."""
        return self.lowest + 1e-9 * abs(self.lowest)

    def frontier(self, also: Subset | None = None) -> list[Subset]:
        """Return by size the subsets that fit better than all smaller ones, and `also`."""
        found = [self.space.null]
        for size in sorted(self.best)[1:]:
            subset, last = self.best[size], found[-1].loss
            if subset is also or (subset.loss < last and last > self.space.perfect):
                found.append(subset)
        return found
