"""Fits in which no interaction or power is without its margins.

An interaction is held at zero until it is *admitted*, and from then on its margins have no
penalty. So each fit solves a plain penalized problem, all of whose solutions are hierarchical. A
lasso path under the same rule decides at which `lam` each is admitted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from penreg._typing import Array, Sparse
from penreg.penalties import kernels
from penreg.penalties.base import Form
from penreg.solvers.path import PathRequest, solve_path
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import SolutionPath
from penreg.solvers.standardized import StandardizedDesign
from penreg.solvers.unpenalized import Surface

_AHEAD = 6  # values of lam that the lasso solves at a time; an admission wastes the later ones
_MOST_MARGINS = 500  # columns; beyond this, an interaction is not regressed on them
_DEEPEST = 1e-12  # of lam_max


class Hierarchy:
    """Which columns of a design need which."""

    def __init__(self, design: StandardizedDesign) -> None:
        parts, head = design.sample.terms, design.layout.head
        self.design, self.part_of = design, np.empty(design.p, int)
        for number, columns in enumerate(parts):
            self.part_of[list(columns)] = number
        pairs = design.sample.margins
        if design.layout.is_grouped:  # a group that holds both keeps them together by itself
            groups = [set(head[list(columns)].tolist()) for columns in parts]
            pairs = [(a, b) for a, b in pairs if len(groups[a] | groups[b]) > 1]
        lower, higher = np.array(pairs, int).reshape(-1, 2).T
        #: One row a part, which marks its margins.
        self.below = sparse.csr_array((np.ones(len(lower)), (higher, lower)), (len(parts),) * 2)
        #: Marks the columns that have margins.
        self.dependent = self._whole_groups(np.isin(self.part_of, higher))

    def _whole_groups(self, marked: Array) -> Array:
        return self.design.layout.norms(marked * 1.0) > 0

    def over_margins(self, values: Array) -> Array:
        """Add up values by column over each column's margins."""
        return (self.below @ np.bincount(self.part_of, values))[self.part_of]

    def margins_of(self, marked: Array) -> Array:
        """Mark all columns that the marked ones need."""
        needed = np.zeros(len(marked), bool)
        while True:
            held = np.bincount(self.part_of, marked | needed) @ self.below
            found = self._whole_groups(held[self.part_of] > 0)
            if (found == needed).all():
                return needed
            needed = found

    def consistent(self, weights: Array) -> Array:
        """Free the margins of unpenalized columns, and exclude what needs an excluded column."""
        lacking = self._whole_groups(self.over_margins(weights == math.inf) > 0) & (weights > 0)
        weights = np.where(lacking, math.inf, weights)
        return np.where(self.margins_of(weights == 0) & (weights < math.inf), 0.0, weights)

    @cached_property
    def regressions(self) -> tuple[Sparse, Array]:
        """Each column's coefficients on its margins, by row, and the share of its spread left.

        By these an interaction is judged on what its margins do not span, which does not depend
        on where its variables have their zeros.
        """
        design, parts, batches = self.design, self.design.sample.terms, defaultdict(list)
        usable = [[j for j in columns if design.usable[j]] for columns in parts]
        for part, lower in enumerate(np.split(self.below.indices, self.below.indptr[1:-1])):
            margins = [j for other in lower.tolist() for j in usable[other]]
            if margins and 0 < len(usable[part]) <= _MOST_MARGINS >= len(margins):
                batches[len(margins), len(usable[part])].append(margins + usable[part])
        found, left = sparse.csr_array((design.p,) * 2), np.ones(design.p)
        for (k, _), batch in batches.items():
            at = np.array(batch)
            if design.p <= 4 * _MOST_MARGINS:
                gram = design.gram[at[:, :, None], at[:, None, :]]
            else:
                gram = np.array([design.gram_of(columns) for columns in at])
            coef = gram[:, k:, :k] @ np.linalg.pinv(gram[:, :k, :k], 1e-12, hermitian=True)
            own = np.diagonal(gram, 0, 1, 2)[:, k:] - (coef * gram[:, k:, :k]).sum(axis=2)
            left[at[:, k:]] = np.maximum(own, 1e-12)
            places = np.broadcast_arrays(at[:, k:, None], at[:, None, :k])
            found += sparse.csr_array((coef.ravel(), tuple(p.ravel() for p in places)), found.shape)
        return found, design.layout.norms(np.sqrt(left)) / np.sqrt(design.layout.size)


class _Stage(NamedTuple):
    """The problem from one admission to the next."""

    lam: float
    specs: Array
    #: The lasso's solution just before.
    start: Array


class _Schedule:
    """The stages of one set of specs, which are found as they are needed."""

    def __init__(self, problem: "HierarchicalProblem", specs: Array, top: float) -> None:
        self._problem, self._specs, self._top = problem, specs, top
        self._admitted = ~problem.hierarchy.dependent | (problem.weights == 0)
        self._coef, self._step = problem.origin, 1
        self._stages = [self._stage(math.inf)]
        self._last = _Stage(0.0, specs, problem.origin)
        usable = (specs["weight"] > 0) & (specs["weight"] < math.inf)
        entries = problem.null_scores[usable] / specs["weight"][usable]
        self._lasso_top = float(entries.max(initial=0))
        if problem.penalty.form(problem.penalty.shapes[0]).kind != kernels.POWER:
            self._top = self._lasso_top  # other penalties start with the lasso's slope

    def _stage(self, lam: float) -> _Stage:
        problem, specs = self._problem, self._specs.copy()
        free = problem.hierarchy.margins_of(self._admitted & (specs["weight"] < math.inf))
        free &= problem.weights < math.inf
        free[problem.null.aliased] = False
        self._admitted = self._admitted | free
        specs["weight"][~self._admitted] = math.inf
        specs["weight"][free] = specs["knot"][free] = 0
        for name in ("lower", "upper"):  # the garrote's signs are part of its penalty
            specs[name][free] = problem.design.layout.specs(problem.box)[name][free]
        return _Stage(lam, specs, self._coef)

    def _advance(self) -> None:
        """Follow the lasso a little further, and stop at any admission."""
        problem, specs, (columns, loss) = (
            self._problem,
            self._stages[-1].specs,
            self._problem.surface,
        )
        shares = np.exp(problem.log_step() * (self._step + np.arange(_AHEAD)))
        lams, limits = self._lasso_top * shares, problem.saturation(default_grid=True)
        tols = np.maximum(1e-5 * shares, 1e-12) * problem.gradient_scale
        request = PathRequest(specs, Form(), lams, tols, self._coef, limits=limits)
        fits = solve_path(columns, loss, request)
        coef = np.zeros((len(fits), len(specs)))
        coef[:, fits.columns] = fits.coef
        gradients = columns.correlate(
            np.array([loss.evaluate(e)[1] for e in columns.predict(coef)])
        )
        for step, gradient in enumerate(gradients):
            self._coef, self._step = coef[step], self._step + 1
            inside = (coef[step] != 0) | (specs["weight"] == 0)
            due = problem.levels(gradient, self._specs["weight"], inside) > lams[step]
            if (due & ~self._admitted).any():
                self._admitted = self._admitted | due
                self._stages.append(self._stage(self._top * shares[step]))
                return
        if len(fits) < _AHEAD or shares[-1] < _DEEPEST:
            self._top = 0.0

    def _reach(self) -> float:
        """Return the next lam at which an admission could come; 0 if none can."""
        waiting = ~self._admitted & (self._specs["weight"] < math.inf)
        return self._top * math.exp(self._problem.log_step() * self._step) * waiting.any()

    def at(self, lam: float) -> _Stage:
        """Return the stage that holds at `lam`."""
        if lam == 0:
            return self._last
        lam *= 1 - 1e-9  # the grid's own values must fall on one side
        while self._reach() > lam:
            self._advance()
        return next(stage for stage in reversed(self._stages) if stage.lam > lam)

    def runs(self, lams: Array) -> Iterator[tuple[_Stage, int, int]]:
        """Yield each stage with the range of `lams` that it holds for."""
        start, stage = 0, self.at(lams[0])
        for place, lam in enumerate(lams.tolist()):
            if (following := self.at(lam)) is not stage:
                yield stage, start, place
                start, stage = place, following
        yield stage, start, len(lams)


@dataclass(eq=False, kw_only=True)
class HierarchicalProblem(PenalizedProblem):
    """A penalized problem whose fits respect a hierarchy."""

    hierarchy: Hierarchy
    _schedules: dict[int, _Schedule] = field(default_factory=dict, init=False, repr=False)

    def describe(self) -> str:
        """Return the penalty in words."""
        return "hierarchical " + super().describe()

    @property
    def is_continuous(self) -> bool:
        """False: the margins jump when an interaction is admitted."""
        return False

    @property
    def units(self) -> Array:
        """An interaction is penalized in the spread that its margins leave it."""
        return super().units * (self.hierarchy.regressions[1] if self.controls.standardize else 1)

    def _own_scores(self, gradient: Array) -> Array:
        return self.design.layout.norms(gradient - self.hierarchy.regressions[0] @ gradient)

    def levels(self, gradient: Array, weights: Array, inside: Array) -> Array:
        """Return the lam at which each column could enter.

        It must also pay for its margins that are not `inside`, by their root mean square.
        """
        hierarchy, size = self.hierarchy, self.design.layout.size
        own = self._own_scores(gradient) / np.where(weights > 0, weights, math.inf)
        missing = ~inside & (self.weights < math.inf)
        squares = size * own**2 + hierarchy.over_margins(missing * own**2)
        levels = np.minimum(own, np.sqrt(squares / (size + hierarchy.over_margins(missing))))
        return self.design.layout.norms(levels) / np.sqrt(size)

    @cached_property
    def null_scores(self) -> Array:
        """The scores at the null fit, less what an interaction must pay for its margins."""
        weights = self.specs(self.penalty.shapes[0])["weight"]
        levels = self.levels(self.null_gradient, weights, self.weights == 0)
        scores = self._own_scores(self.null_gradient)
        np.multiply(levels, weights, out=scores, where=(weights > 0) & (weights < math.inf))
        return np.maximum(scores, 1e-9 * self.fitter.reference)

    def _schedule(self, shape: float) -> _Schedule:
        branch = self.penalty.shapes.index(shape) if len(self.lam_max) > 1 else 0
        if branch not in self._schedules:
            self._schedules[branch] = _Schedule(self, self.specs(shape), self.lam_max[branch])
        return self._schedules[branch]

    def specs_at(self, shape: float, lam: float) -> Array:
        """Return how each column is penalized in the stage that holds at `lam`."""
        return self._schedule(shape).at(lam).specs

    def _solve(self, surface: Surface, request: PathRequest) -> SolutionPath:
        """Solve stage by stage, each for the shapes whose paths have not ended."""
        if request.resume:
            return solve_path(*surface, request)
        shapes, limits, start = np.array(request.shapes), request.limits, request.start
        going, parts, follows = np.arange(len(shapes)), [], self.penalty.follows_path
        for stage, first, stop in self._schedule(request.shapes[0]).runs(request.lams):
            if stop <= request.lead_in and not follows:
                continue
            own = request._replace(
                specs=stage.specs,
                lams=request.lams[first:stop],
                tols=request.tols[first:stop],
                start=start if follows else stage.start,
                shapes=shapes[going].tolist(),
                limits=limits,
                lead_in=max(request.lead_in - first, 0),
            )
            parts.append(fits := solve_path(*surface, own))
            fits.branch, fits.step = going[fits.branch], fits.step + first
            limits = limits.after(fits)
            going = fits.branch[limits.goes_on(fits) & (fits.step == stop - 1)]
            if not len(going):
                break
            start = fits.fit(len(fits) - 1, self.design.p).coef
        branch = np.concatenate([fits.branch for fits in parts])
        joined = SolutionPath.join(parts)
        joined.branch = branch
        return joined.select(np.lexsort((joined.step, branch)))
