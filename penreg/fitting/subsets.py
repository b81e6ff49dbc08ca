"""Subset searches as problems, so that every tuning rule can choose among their fits."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import TypeVar

import numpy as np

from penreg._parallel import tracked
from penreg._typing import Array
from penreg.fitting import search
from penreg.fitting.folds import InFold
from penreg.fitting.hierarchy import HierarchicalProblem, Hierarchy
from penreg.fitting.pilot import Pilot
from penreg.fitting.search import Choice, SolvedGrid
from penreg.penalties import TLP
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import N_LAM, PenalizedProblem, SolverOptions
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.subsets.exact import exact_search
from penreg.solvers.subsets.moves import Moves
from penreg.solvers.subsets.space import BestBySize, Score, Subset, SubsetSpace
from penreg.solvers.subsets.steps import Judge, Walk
from penreg.solvers.subsets.swap import swap_search
from penreg.tuning.base import Rule
from penreg.tuning.confidence import ConfidenceRegion, Region
from penreg.tuning.criteria import BIC, Criterion, exact_loss
from penreg.tuning.stepwise import PValue, criterion_judge

T = TypeVar("T")

#: The most columns or groups among which the best subset is found exactly.
EXACT_SQUARES, EXACT_OTHERS = 30, 20
# A path that need not hold every size goes at least this far beyond the null model.
_REACH = 30


@dataclass(eq=False, kw_only=True)
class SubsetProblem(PenalizedProblem):
    """A search among subsets. Its fits have no lam; its grid counts columns, or steps."""

    #: The rule that the search serves, its kind, and the pilot that gives TLP its unit.
    rule: Rule
    search: str
    guide: Pilot
    hierarchy: Hierarchy | None = None

    @cached_property
    def space(self) -> SubsetSpace:
        """The subsets."""
        candidates = self.usable[self.weights[self.usable] > 0]
        space = SubsetSpace(self.fitter, self.null, candidates, exact_loss(self))
        for unit, members in enumerate(space.members):
            if self.hierarchy and self.hierarchy.dependent[members[0]]:
                needed = self.hierarchy.margins_of(space.unit_of == unit)
                if lower := frozenset(space.unit_of[needed].tolist()) - {-1, unit}:
                    space.needs[unit] = lower
        return space

    def _named(self, search: str) -> str:
        return "hierarchical " * bool(self.hierarchy) + search

    @property
    def is_continuous(self) -> bool:
        """False: there is nothing between two subsets."""
        return False

    @property
    def is_exact(self) -> bool:
        """Whether the path holds the best subset of each size, whatever the rule."""
        return False

    @property
    def max_size(self) -> int:
        """The most coefficients of a fit on the path."""
        most = BIC().max_size(self) if self.is_wide else self.loss.capacity
        return int(min(most, self.space.null.size + len(self.space.candidates)))

    def grid(self, n_lam: int = N_LAM, ratio: float | None = None, extra: int = 0) -> Array:
        """Return the numbers of columns beyond the null model's; `extra` asks for more."""
        room = max(self.max_size - self.space.null.size, 0)
        return np.arange(min(_REACH + extra, room) + 1.0)[None, :]

    def finish(self, fit: Solution) -> Solution:
        """Fit a subset of the path to full accuracy, and look for separation and collinearity."""
        space, controls = self.space, self.controls
        units = frozenset(space.unit_of[fit.support].tolist()) - {-1}
        fit = self.fitter.unpenalized(space.columns(units), None, controls.maxiter, controls.tol)
        fit.lam = math.nan
        fit.aliased = np.union1d(fit.aliased, self._left_as_collinear(fit, units))
        if space.failures:
            self.alerts["subsets unconverged"] = None
        return fit

    def _left_as_collinear(self, fit: Solution, units: frozenset[int]) -> Array:
        """Return the columns that the fit's own span, so that other subsets fit just as well."""
        kept = fit.support
        if self.space.has_full_rank or len(kept) >= self.design.n - 1:
            return kept[:0]
        near = Moves(self.space, Subset(units, kept, fit.coef[kept], fit.loss)).spanned()
        if len(near) > _REACH:
            return near
        # Nearly spanned, as a high power of a year is, is not spanned.
        return near[[j not in self.design.basis(np.append(kept, j)).columns for j in near]]

    def choose(self, in_fold: InFold) -> Choice:
        """Search, and choose by the problem's rule."""
        rule, extra = self.rule.adapt(self), 0
        while True:
            grid = self.grid(extra=extra)
            fits = self.path(grid, PathLimits())
            curve = SolvedGrid(self, fits, grid).score(rule, in_fold)
            row, extra = rule.pick(fits, curve), 2 * extra + _REACH
            settled = curve.allowed[row] and fits.step[row] < 0.75 * grid.shape[1]
            if settled or self.grid(extra=extra).shape == grid.shape:
                break
        if self.is_wide and self.max_size <= fits.size[row] < len(self.usable):
            self.alerts["largest subset"] = None
        return search.select(SolvedGrid(self, fits, grid, default_grid=True), rule, curve)

    def _select(self, rule: Rule, fits: SolutionPath) -> Choice:
        """Choose among fits that hold the winner; the rest of the path is found on demand."""
        curve = rule.curve(self, fits)
        reach = int(max(fits.step.max(), fits.size.max()))
        solved = SolvedGrid(self, fits, self.grid(extra=reach), default_grid=True, complete=False)
        return search.select(solved, rule, curve)

    def _follow(self, work: Iterable[T]) -> list[T]:
        return list(tracked(work, self.describe(), self.controls.progress))

    def _fits(self, subsets: Sequence[Subset], by_size: bool) -> SolutionPath:
        space = self.space
        fits = SolutionPath.of(list(map(space.solution, subsets)))
        if by_size:
            fits.step = fits.size - space.null.size
        return fits


@dataclass(eq=False, kw_only=True)
class BestSubset(SubsetProblem):
    """The best subset of each size: exactly, or as far as a swap search finds."""

    #: What the search for the rule's own choice has found.
    _found: Sequence[Subset] = field(default=(), init=False, repr=False)
    _winner: Subset | None = field(default=None, init=False, repr=False)

    @property
    def is_exact(self) -> bool:
        """Whether there are few enough units for branch and bound."""
        quick = self.loss.is_quadratic and not self.space.needs
        return len(self.space) <= (EXACT_SQUARES if quick else EXACT_OTHERS)

    def describe(self) -> str:
        """Return the search in words."""
        return self._named("best subset" if self.is_exact else "best subset (swap search)")

    def grid(self, n_lam: int = N_LAM, ratio: float | None = None, extra: int = 0) -> Array:
        """Return the numbers of columns: for an exact search, all."""
        return super().grid(extra=self.design.p if self.is_exact else extra)

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Find the best subset of each size on the grid."""
        size = min(self.space.null.size + grid.shape[1] - 1, self.max_size)
        ranking = self._search(size, None)
        if self._winner is not None:  # a result and its path must show the same subset
            ranking.best[self._winner.size] = self._winner
        return self._fits(ranking.frontier(self._winner), by_size=True)

    def choose(self, in_fold: InFold) -> Choice:
        """Search for the rule's choice alone, where a subset's loss and size decide it."""
        rule, size = self.rule.adapt(self), self.max_size
        if isinstance(rule, Criterion):
            score: Score = partial(rule.score, self)
            size = int(min(size, rule.max_size(self)))
        elif isinstance(rule, ConfidenceRegion) and rule.kind != "wald" and self.is_exact:
            score = _size_inside(Region(self, rule.kind), rule.level)
        else:
            return super().choose(in_fold)
        self._found = self._search(size, score).frontier()
        choice = self._select(rule, self._fits(self._found, by_size=True))
        self._winner = self._found[choice.row]
        return choice

    def _search(self, size: int, score: Score | None) -> BestBySize:
        ranking = BestBySize(self.space, size, score)
        for subset in self._found:
            ranking.offer(subset)
        if self.is_exact:
            self._follow(exact_search(ranking))
            return ranking
        self.alerts["swap search"] = None
        for units, start in self._starts(size, self.rule if score else None):
            ranking.offer(self.space.fit(self.space.with_margins(units), start))
        self._follow(swap_search(ranking))
        return ranking

    def _starts(self, size: int, rule: Rule | None) -> Iterable[tuple[frozenset[int], Array]]:
        """Yield the subset of each size that fits best on the TLP path, with its coefficients."""
        # A start needs only its columns right, and nearly separated fits are slow to converge.
        penalty, controls = (
            TLP().in_unit(self.guide.noise_level(self.scale)),
            SolverOptions(maxiter=10),
        )
        parts = (self.fitter, penalty, self.weights, controls, self.scale)
        problem = PenalizedProblem(*parts, pilot=self.pilot)
        if self.hierarchy:
            problem = HierarchicalProblem(*parts, pilot=self.pilot, hierarchy=self.hierarchy)
        limits = problem.saturation(default_grid=True)
        limits = limits._replace(max_size=min(limits.max_size, size))
        fits = problem.path(
            problem.grid(), limits if rule is None else rule.limits(problem, limits)
        )
        order = np.argsort(fits.loss, kind="stable")
        sizes, firsts = np.unique(fits.size[order], return_index=True)
        for row in order[firsts[sizes <= size]]:
            coef = fits.fit(row, self.design.p).coef
            yield frozenset(self.space.unit_of[np.flatnonzero(coef)].tolist()) - {-1}, coef


def _size_inside(region: Region, level: float) -> Score:
    """Score a subset by its size if it is inside the likelihood ratio region."""
    mle = region.mle
    step = max(mle.loss, region.problem.null.loss) or 1.0
    slope = region.statistic(Solution(mle.coef, mle.loss + step)) / step
    limit = mle.loss + region.critical(level) / slope
    return lambda loss, size: np.where(loss <= limit, size, 1e300)


@dataclass(eq=False, kw_only=True)
class Stepwise(SubsetProblem):
    """A stepwise search.

    Under a criterion or p-values, the path holds the steps that are taken, and then goes on
    in the search's main direction. Under other rules it holds one subset of each size.
    """

    def describe(self) -> str:
        """Return the search in words."""
        return self._named(f"{'two-way' if self.search == 'both' else self.search} stepwise")

    @cached_property
    def _full(self) -> Subset | None:
        """The full model, if the search starts there."""
        space, loss = self.space, self.loss
        if self.search == "forward":
            return None
        if len(self.usable) + loss.shift_invariant > loss.capacity - 1:
            if self.search == "both":
                return None
            raise ValueError(
                f"A backward search starts from the full model, whose {len(self.usable):,} columns "
                f"need more than the {loss.sample_size:,g} rows that it is fitted to. "
                'Use search="forward" or "both", or screen=True.'
            )
        full = space.fit(frozenset(range(len(space))))
        separated = full.loss <= loss.saturation(space.null.loss, 1e-6)
        return None if separated and self.search == "both" else full

    @cached_property
    def _start(self) -> Subset:
        """The null model, or the full one without the units that earlier ones span."""
        if self._full is None:
            return self.space.null
        units = frozenset(self.space.unit_of[self._full.columns].tolist()) - {-1}
        return self._full._replace(units=self.space.with_margins(units))

    @cached_property
    def _margins(self) -> list[tuple[int, int]]:
        """Pairs of a unit and an interaction that needs it, if the units are the terms."""
        sample, unit_of = self.design.sample, self.space.unit_of
        if self.hierarchy:
            return [(lower, unit) for unit, own in self.space.needs.items() for lower in own]
        if self.design.groups is None or not sample.terms:
            return []
        units = [set(unit_of[list(columns)].tolist()) - {-1} for columns in sample.terms]
        if any(len(own) > 1 for own in units) or sum(map(len, units)) != len(self.space):
            return []
        present = set(range(len(self.space))) if self._full is None else self._start.units
        pairs = [(a, b) for i, j in sample.margins for a in units[i] for b in units[j]]
        return [pair for pair in pairs if present.issuperset(pair)]

    @cached_property
    def _judge(self) -> Judge | None:
        if isinstance(self.rule, PValue):
            return self.rule.judge(self)
        return criterion_judge(self, self.rule) if isinstance(self.rule, Criterion) else None

    @cached_property
    def _taken(self) -> list[Subset]:
        """The steps that the judge approves of."""
        assert self._judge is not None
        kinds = {"forward": [True], "backward": [False], "both": [False, True]}[self.search]
        walk = Walk(
            self.space, self._margins, min(self.rule.max_size(self), self.loss.capacity - 1)
        )
        return self._follow(walk.judged(self._start, kinds, self._judge))

    def grid(self, n_lam: int = N_LAM, ratio: float | None = None, extra: int = 0) -> Array:
        """Return the numbers of steps or columns: from the full model, all."""
        taken = 0 if self._judge is None else len(self._taken)
        if self._full is None:
            return np.arange(super().grid(extra=extra).shape[1] + taken, dtype=float)[None, :]
        return np.arange(self.n_penalized + 1 + taken, dtype=float)[None, :]

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Walk as far as the grid goes."""
        space, adding, count = self.space, self._full is None, grid.shape[1]
        if self._judge is not None:
            onward = Walk(space, self._margins, self.max_size).onward(self._taken[-1], adding)
            more = self._follow(islice(onward, max(count - len(self._taken), 0)))
            return self._fits([*self._taken, *more], by_size=False)
        size = min(space.null.size + count - 1, self.max_size) if adding else self._start.size
        ranking, walk = BestBySize(space, size), Walk(space, self._margins, size)
        self._follow(walk.by_size(ranking, self._start, adding, self.search == "both"))
        subsets = [subset for subset in ranking.frontier() if subset.size < space.null.size + count]
        return self._fits(subsets, by_size=True)

    def choose(self, in_fold: InFold) -> Choice:
        """Walk until the judge approves of no step, or choose a size by another rule."""
        if self._judge is None:
            return super().choose(in_fold)
        return self._select(self.rule, self._fits(self._taken, by_size=False))

    def _left_as_collinear(self, fit: Solution, units: frozenset[int]) -> Array:
        """Add the columns that the full model had to do without."""
        found = super()._left_as_collinear(fit, units)
        if self._full is None or self._full.size == len(self.usable):
            return found
        lost = np.setdiff1d(self.space.candidates, self._full.columns)
        return np.union1d(found, np.setdiff1d(lost, fit.support))
