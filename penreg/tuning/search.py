"""Apply a tuning rule to a task: solve the path, lengthen it if need be, and choose."""

from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array
from penreg.solvers.path import Fit, Fits, Limits
from penreg.solvers.state import SATURATED, UNCONVERGED
from penreg.tuning.base import Curve, Rule
from penreg.tuning.criteria import exact_loss
from penreg.tuning.task import N_LAM, Task

_EXTENSION = 50  # values of lam
_DEEPEST = 1e-12  # of lam_max


@dataclass(eq=False)
class Solved:
    """The fits of a task on a grid."""

    task: Task
    fits: Fits
    grid: Array
    #: The grid is the default one, or an extension of it.
    default_grid: bool = False
    #: False if the path was ended as soon as no later fit could win.
    complete: bool = True

    @property
    def n_unconverged(self) -> int:
        """How many fits did not converge."""
        return int(np.count_nonzero(self.fits.status >= UNCONVERGED))

    def find(self, choice: "Choice") -> int | None:
        """Return the row at the place on the grid from which `choice` was taken."""
        if choice.solved is None:
            return None
        old, new = choice.solved.fits, self.fits
        same = (new.branch == old.branch[choice.row]) & (new.step == old.step[choice.row])
        return int(np.argmax(same)) if same.any() else None

    def completed(self) -> "Solved":
        """Return the same path, followed until the fit saturates."""
        if self.complete:
            return self
        fits = solve_grid(self.task, self.grid, self.default_grid)
        return replace(self, fits=fits, complete=True)


@dataclass(eq=False)
class Choice:
    """A fit, and the path that a rule chose it from, if one did."""

    task: Task
    fit: Fit
    solved: Solved | None = None
    rule: Rule | None = None
    curve: Curve | None = None
    row: int = 0

    @property
    def score(self) -> float | None:
        """The rule's score of the chosen fit."""
        return None if self.curve is None else float(self.curve.score[self.row])

    @property
    def on_guard(self) -> bool:
        """Whether the rule wanted a larger model than it may consider."""
        if (
            self.rule is None
            or self.curve is None
            or not np.isfinite(self.rule.max_size(self.task))
        ):
            return False
        if self.task.has_ridge:
            return not self.curve.allowed[self.row : self.row + 2].all()
        size = np.count_nonzero(self.fit.coef)
        return bool(self.rule.max_size(self.task) <= size < len(self.task.usable))


def single(task: Task, lam: float) -> Choice:
    """Fit at one `lam` and one shape."""
    controls, grid = task.controls, np.array([[lam]])
    if lam == 0:
        if len(task.usable) > task.loss.sample_size:
            raise ValueError(
                f"An unpenalized fit of {len(task.usable):,} columns needs at least as many rows, "
                f"but there are {task.loss.sample_size:,g}. Leave lam out, or give a positive one."
            )
        fit = task.engine.unpenalized(task.usable, None, controls.maxiter, controls.tol)
    else:
        fit = task.finish(task.path(grid, Limits()).fit(0, task.problem.p))
    return Choice(task, fit)


def solve_grid(task: Task, grid: Array, default_grid: bool, rule: Rule | None = None) -> Fits:
    """Solve on a grid, as far as `rule` needs or else until the fit saturates."""
    limits = task.saturation(default_grid)
    fits = task.path(grid, limits if rule is None else rule.limits(task, limits))
    if len(fits):
        return fits
    # The path ended above the first value asked for.
    return task.path(grid[:, :1], Limits())


def tune(
    task: Task, rule: Rule, lams: Array | None, n_lam: int = N_LAM, ratio: float | None = None
) -> Choice:
    """Choose among the values `lams`, or on the default grid."""
    rule, default, extra = rule.adapt(task), lams is None, 0
    while True:
        grid = task.grid(n_lam, ratio, extra) if lams is None else task.given_grid(lams)
        fits = solve_grid(task, grid, default, rule)
        curve = rule.curve(task, fits, grid)
        last = np.flatnonzero((fits.step == grid.shape[1] - 1) & (fits.status != SATURATED))
        room = default and task.n_penalized and grid[0, -1] > _DEEPEST * grid[0, 0]
        last = last[fits.loss[last] > exact_loss(task)]
        if not (room and len(last) and rule.wants_more(task, fits, curve, last)):
            break
        extra = 2 * extra + _EXTENSION
    complete = len(fits) == len(task.penalty.shapes) * grid.shape[1] or not rule.pointwise
    return select(Solved(task, fits, grid, default, complete), rule, curve)


def select(solved: Solved, rule: Rule, curve: Curve) -> Choice:
    """Choose from a solved path. The winner is refined in place."""
    task, fits, grid = solved.task, solved.fits, solved.grid
    refined: dict[int, Fit] = {}
    row = rule.pick(fits, curve)
    while row not in refined:
        size = fits.size[row]
        fit = refined[row] = rule.settle(task, fits, curve, row)
        if fit.lam == fits.lam[row] or np.isnan(fit.lam):
            fits.put(row, fit)
            if rule.pointwise:
                curve.score[row] = rule.curve(task, fits.select([row]), grid).score[0]
                # Refining can let in a column that was within the path's tolerance of entering.
                if fits.size[row] != size and fit.status != UNCONVERGED:
                    row = rule.pick(fits, curve)
    return Choice(task, refined[row], solved, rule, curve, row)
