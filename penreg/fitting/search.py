"""Apply a tuning rule to a problem: solve the path, lengthen it if need be, and choose."""

from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array
from penreg.fitting.folds import InFold, cross_validate
from penreg.solvers.compiled.state import SATURATED, UNCONVERGED
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import N_LAM, PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.tuning import CV
from penreg.tuning.base import Curve, Rule
from penreg.tuning.criteria import exact_loss

_EXTENSION = 50  # values of lam
_DEEPEST = 1e-12  # of lam_max


@dataclass(eq=False)
class SolvedGrid:
    """The fits of a problem on a grid."""

    problem: PenalizedProblem
    fits: SolutionPath
    grid: Array
    #: The grid is the default one, or an extension of it.
    default_grid: bool = False
    #: False if the path was ended as soon as no later fit could win.
    complete: bool = True

    @property
    def n_unconverged(self) -> int:
        """How many fits did not converge."""
        return int(np.count_nonzero(self.fits.status >= UNCONVERGED))

    def score(self, rule: Rule, in_fold: InFold | None = None) -> Curve:
        """Score each fit."""
        if not isinstance(rule, CV):
            return rule.curve(self.problem, self.fits)
        assert in_fold is not None
        return cross_validate(self.problem, self.fits, self.grid, rule, in_fold)

    def find(self, choice: "Choice") -> int | None:
        """Return the row at the place on the grid from which `choice` was taken."""
        if choice.solved is None:
            return None
        old, new = choice.solved.fits, self.fits
        same = (new.branch == old.branch[choice.row]) & (new.step == old.step[choice.row])
        return int(np.argmax(same)) if same.any() else None

    def completed(self) -> "SolvedGrid":
        """Return the same path, followed until the fit saturates."""
        if self.complete:
            return self
        fits = solve_grid(self.problem, self.grid, self.default_grid)
        return replace(self, fits=fits, complete=True)


@dataclass(eq=False)
class Choice:
    """A fit, and the path that a rule chose it from, if one did."""

    problem: PenalizedProblem
    fit: Solution
    solved: SolvedGrid | None = None
    rule: Rule | None = None
    curve: Curve | None = None
    row: int = 0

    @property
    def score(self) -> float | None:
        """The rule's score of the chosen fit."""
        return None if self.curve is None else float(self.curve.score[self.row])

    @property
    def stopped_short(self) -> bool:
        """Whether the choice was made on a grid that fitting again would extend."""
        if self.solved is None or self.rule is None or self.curve is None:
            return False
        fits = self.solved.fits
        last = np.flatnonzero(fits.step == self.solved.grid.shape[1] - 1)
        at_end = self.solved.default_grid and len(last) > 0
        return at_end and self.rule.wants_more(self.problem, fits, self.curve, last)

    @property
    def on_guard(self) -> bool:
        """Whether the rule wanted a larger model than it may consider."""
        if (
            self.rule is None
            or self.curve is None
            or not np.isfinite(self.rule.max_size(self.problem))
        ):
            return False
        if self.problem.has_ridge:
            return not self.curve.allowed[self.row : self.row + 2].all()
        return bool(self.rule.max_size(self.problem) <= self.fit.size < len(self.problem.usable))


def single(problem: PenalizedProblem, lam: float) -> Choice:
    """Fit at one `lam` and one shape."""
    controls, p, n = problem.controls, len(problem.usable), problem.loss.sample_size
    if lam == 0:
        if p > n:
            raise ValueError(
                f"An unpenalized fit of {p:,} columns needs at least as many rows, "
                f"but there are {n:,g}. Leave lam out, or give a positive one."
            )
        fit = problem.fitter.unpenalized(problem.usable, None, controls.maxiter, controls.tol)
    else:
        fit = problem.finish(problem.path(np.array([[lam]]), PathLimits()).fit(0, problem.design.p))
    return Choice(problem, fit)


def solve_grid(
    problem: PenalizedProblem, grid: Array, default_grid: bool, rule: Rule | None = None
) -> SolutionPath:
    """Solve on a grid, as far as `rule` needs or else until the fit saturates."""
    limits = problem.saturation(default_grid)
    fits = problem.path(grid, limits if rule is None else rule.limits(problem, limits))
    if len(fits):
        return fits
    # The path ended above the first value asked for.
    return problem.path(grid[:, :1], PathLimits())


def tune(
    problem: PenalizedProblem,
    rule: Rule,
    lams: Array | None,
    n_lam: int = N_LAM,
    ratio: float | None = None,
    in_fold: InFold | None = None,
) -> Choice:
    """Choose among the values `lams`, or on the default grid."""
    rule, default, extra = rule.adapt(problem), lams is None, 0
    while True:
        grid = problem.grid(n_lam, ratio, extra) if lams is None else problem.given_grid(lams)
        fits = solve_grid(problem, grid, default, rule)
        curve = SolvedGrid(problem, fits, grid).score(rule, in_fold)
        last = np.flatnonzero((fits.step == grid.shape[1] - 1) & (fits.status != SATURATED))
        room = default and problem.n_penalized and grid[0, -1] > _DEEPEST * grid[0, 0]
        last = last[fits.loss[last] > exact_loss(problem)]
        if not (room and len(last) and rule.wants_more(problem, fits, curve, last)):
            break
        extra = 2 * extra + _EXTENSION
    complete = len(fits) == len(problem.penalty.shapes) * grid.shape[1] or not rule.pointwise
    return select(SolvedGrid(problem, fits, grid, default, complete), rule, curve)


def select(solved: SolvedGrid, rule: Rule, curve: Curve) -> Choice:
    """Choose from a solved path. The winner is refined in place."""
    problem, fits = solved.problem, solved.fits
    refined: dict[int, Solution] = {}
    row = rule.pick(fits, curve)
    while row not in refined:
        size = fits.size[row]
        fit = refined[row] = rule.settle(problem, fits, curve, row)
        if fit.lam == fits.lam[row] or np.isnan(fit.lam):
            fits.put(row, fit)
            if rule.pointwise:
                curve.score[row] = rule.curve(problem, fits.select([row])).score[0]
                # Refining can let in a column that was within the path's tolerance of entering.
                if fits.size[row] != size and fit.status != UNCONVERGED:
                    row = rule.pick(fits, curve)
    return Choice(problem, refined[row], solved, rule, curve, row)
