"""Apply a tuning rule to a problem: solve the path, lengthen it if need be, and choose."""

from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array
from penreg.fitting.folds import CrossValidation, InFold
from penreg.penalties import Lasso
from penreg.solvers.compiled.state import SATURATED, UNCONVERGED
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import N_LAM, PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.tuning import CV
from penreg.tuning.base import Curve, Rule, best_row
from penreg.tuning.criteria import exact_loss

_EXTENSION = 50  # values of lam
_MARGIN = 8  # values of lam past the lasso's best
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

    def score(self, rule: Rule, in_fold: InFold | None = None) -> Curve:
        """Score each fit."""
        if not isinstance(rule, CV):
            return rule.curve(self.problem, self.fits)
        assert in_fold is not None
        return CrossValidation(self.problem, rule, in_fold).curve(self.fits, self.grid)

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
        return None if self.curve is None else float(self.curve.shown[self.row])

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
            assert self.solved is not None
            near, branch = slice(self.row, self.row + 2), self.solved.fits.branch
            return not self.curve.allowed[near][branch[near] == branch[self.row]].all()
        return bool(self.rule.max_size(self.problem) <= self.fit.size < len(self.problem.usable))


def single(problem: PenalizedProblem, lam: float) -> Choice:
    """Fit at one `lam` and one shape."""
    controls, n = problem.controls, problem.loss.sample_size
    p = len(problem.usable) // problem.loss.width
    if lam == 0:
        if p > n:
            raise ValueError(
                f"An unpenalized fit of {p:,} columns needs at least as many rows, "
                f"but there are {n:,g}. Leave lam out, or give a positive one."
            )
        fit = problem.unpenalized(problem.usable, controls.maxiter, controls.tol)
    else:
        fit = problem.finish(problem.path(np.array([[lam]]), PathLimits()).fit(0, problem.design.p))
    _check_size(problem, fit.size)
    return Choice(problem, fit)


def _check_size(problem: PenalizedProblem, least: int) -> None:
    if least > problem.most:
        count = (least - len(problem.design.layout.constants)) // problem.loss.width
        raise ValueError(
            f"The smallest fit has {count:,} columns, which is more than max_size. Raise max_size, "
            "or leave lam out and use a penalty that drops columns."
        )


def solve_grid(
    problem: PenalizedProblem, grid: Array, default_grid: bool, rule: Rule | None = None
) -> SolutionPath:
    """Solve on a grid, as far as `rule` needs or else until the fit saturates."""
    limits = problem.saturation(default_grid)
    fits = problem.path(grid, limits if rule is None else rule.limits(problem, limits))
    if not len(fits):  # the path ended above the first value asked for
        fits = problem.path(grid[:, :1], PathLimits())
    if problem.most < problem.design.p:
        _check_size(problem, fits.size.min())
        return fits.select(fits.size <= problem.most)
    return fits


def tune(
    problem: PenalizedProblem,
    rule: Rule,
    lams: Array | None,
    n_lam: int = N_LAM,
    ratio: float | None = None,
    in_fold: InFold | None = None,
) -> Choice:
    """Choose among the values `lams`, or on the default grid."""
    rule, default = rule.adapt(problem), lams is None
    grid = problem.grid(n_lam, ratio) if lams is None else problem.given_grid(lams)
    shapes = problem.penalty.shapes
    if default and problem.is_ridge and problem.is_heavily_shrunk(grid[0, -1], shapes[0]):
        grid = problem.grid(n_lam, ratio, _EXTENSION)  # no score would end the search sooner
    folds = CrossValidation(problem, rule, in_fold) if in_fold and isinstance(rule, CV) else None
    reach = grid.shape[1]
    if folds and default and len(grid) < len(shapes):
        # TLP shrinks less than the lasso, so it predicts best at a larger lam. Its costly fits
        # below the lasso's best wait until the score asks for them.
        reach = folds.best_step(Lasso(), grid) + _MARGIN + 1
    while True:
        fits = solve_grid(problem, grid[:, :reach], default, rule)
        curve = folds.curve(fits, grid) if folds else rule.curve(problem, fits)
        if reach < grid.shape[1]:
            if fits.step[best_row(fits, curve)] < reach - _MARGIN // 2:
                break
            reach += 2 * _MARGIN
        elif default and _wants_longer(SolvedGrid(problem, fits, grid), rule, curve):
            grid = problem.grid(n_lam, ratio, 2 * (grid.shape[1] - n_lam) + _EXTENSION)
            reach = grid.shape[1]
        else:
            break
    whole = len(fits) == len(shapes) * grid.shape[1]
    complete = whole or not (rule.pointwise or reach < grid.shape[1])
    return select(SolvedGrid(problem, fits, grid, default, complete), rule, curve)


def _wants_longer(solved: SolvedGrid, rule: Rule, curve: Curve) -> bool:
    problem, fits, grid = solved.problem, solved.fits, solved.grid
    last = np.flatnonzero((fits.step == grid.shape[1] - 1) & (fits.status != SATURATED))
    last = last[fits.loss[last] > exact_loss(problem)]
    room = problem.n_penalized and grid[0, -1] > _DEEPEST * grid[0, 0]
    return bool(room and len(last) and rule.wants_more(problem, fits, curve, last))


def select(solved: SolvedGrid, rule: Rule, curve: Curve) -> Choice:
    """Choose from a solved path. The winner is refined in place."""
    problem, fits = solved.problem, solved.fits
    refined: dict[int, Solution] = {}
    row = rule.pick(fits, curve)
    while row not in refined:
        size = fits.size[row]
        fit = refined[row] = rule.settle(problem, fits, curve, row)
        if fit.size > problem.most and np.count_nonzero(curve.allowed) > 1:
            curve.allowed[row], curve.score[row] = False, np.inf
            row = rule.pick(fits, curve)
        elif fit.lam == fits.lam[row] or np.isnan(fit.lam):
            fits.put(row, fit)
            if rule.pointwise:
                curve.score[row] = rule.curve(problem, fits.select([row])).score[0]
                # Refining can let in a column that was within the path's tolerance of entering.
                if fits.size[row] != size and fit.status != UNCONVERGED:
                    row = rule.pick(fits, curve)
    return Choice(problem, refined[row], solved, rule, curve, row)
