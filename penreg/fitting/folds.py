"""Score the fits of a path on held-out rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.solvers.compiled.state import CONVERGED, SATURATED
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import SolutionPath
from penreg.solvers.standardized import Sample
from penreg.tuning.base import Curve
from penreg.tuning.cross_validation import CV, Fold

#: Sets a problem up again on a fold's training rows.
InFold = Callable[[Sample], PenalizedProblem]


def cross_validate(
    problem: PenalizedProblem, fits: SolutionPath, grid: Array, rule: CV, in_fold: InFold
) -> Curve:
    """Return the held-out deviance of each of `fits`, which lie on `grid`."""
    sample, controls = rule.dealt(problem), problem.controls
    work = partial(_score_fold, in_fold, sample, grid, (fits.branch, fits.step))
    found = run_all(
        work, rule.split(sample), controls.n_jobs, "folds", controls.progress, "threads"
    )
    totals, weights, failed = (np.array(part) for part in zip(*found, strict=True))
    if failed.any():
        problem.alerts["folds unconverged"] = None
    return rule.pool(totals, weights)


def _score_fold(
    in_fold: InFold, sample: Sample, grid: Array, places: tuple[Array, Array], fold: Fold
) -> tuple[Array, float, bool]:
    """Return the held-out loss at each place of the grid, the fold's weight, and any failure."""
    problem = in_fold(sample.take(fold.train, fold.train_counts))
    grid = grid[:, : places[1].max() + 1]
    fits = problem.path(grid, problem.saturation(default_grid=False))
    if len(np.unique(fits.branch)) < len(problem.penalty.shapes):
        # The fold separated above the grid's first value, which left a shape without any fit.
        fits = problem.path(grid, PathLimits())
    columns, params = problem.design.unstandardize(fits.columns, fits.coef)
    whole_loss = replace(sample.loss, **problem.loss.nuisance())
    train = whole_loss.take(fold.train, fold.train_counts)
    test = whole_loss.take(fold.test, fold.test_counts)
    # Where a fold's path has ended early, its last fit stands for the later ones.
    span = grid.shape[1]
    rows = (
        np.searchsorted(fits.branch * span + fits.step, places[0] * span + places[1], "right") - 1
    )
    needed, where = np.unique(np.maximum(rows, 0), return_inverse=True)
    totals = []
    for block in np.array_split(needed, -(-len(needed) // 16)):
        for eta in sample.predict(columns, params[block]):
            totals.append(whole_loss.held_out(eta, train, fold.train, test, fold.test))
    failed = (
        not np.isin(fits.status, (CONVERGED, SATURATED)).all() and problem.controls.method != "lqa"
    )
    return np.array(totals)[where], test.total, failed
