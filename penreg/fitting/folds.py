"""Score the fits of a path on held-out rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.fitting.measures import FoldMeasure
from penreg.penalties import Penalty
from penreg.solvers.compiled.state import UNCONVERGED
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import SolutionPath
from penreg.solvers.standardized import Sample
from penreg.tuning.base import Curve
from penreg.tuning.cross_validation import CV, Fold

#: Sets a problem up again on a fold's training rows.
InFold = Callable[[Sample], PenalizedProblem]
_PREDICTIONS = 1 << 18  # held at a time
_KEPT = 1_000_000  # elements of a fold's design


@dataclass(eq=False)
class _Training:
    """A fold, whose problem is kept from one call to the next where the data are small."""

    sample: Sample
    fold: Fold
    in_fold: InFold
    kept: PenalizedProblem | None = None

    def problem(self) -> PenalizedProblem:
        """Return the problem of the training rows."""
        train, _, counts, _ = self.fold
        problem = self.kept or self.in_fold(self.sample.take(train, counts))
        self.kept = problem if problem.design.n * problem.design.p <= _KEPT else None
        return problem


class CrossValidation:
    """The folds' scores on a grid, which may grow longer from one call to the next."""

    def __init__(self, problem: PenalizedProblem, rule: CV, in_fold: InFold) -> None:
        self._problem, self._rule, sample = problem, rule, rule.dealt(problem)
        self._folds = [_Training(sample, fold, in_fold) for fold in rule.split(sample)]
        self._measure = (
            None if rule.measure == "deviance" else FoldMeasure(rule.measure, sample.loss)
        )
        #: The held-out measures, and marks of unconverged fits: by fold, shape and lam.
        self._means = self._failed = np.empty((len(self._folds), len(problem.penalty.shapes), 0))

    def best_step(self, penalty: Penalty, grid: Array) -> int:
        """Return the place on `grid` at which another penalty, of one shape, scores best."""
        means, _, weights = self._run(grid, penalty)
        curve = self._rule.pool(means[:, 0], weights)
        return int(np.argmin(np.where(curve.allowed, curve.score, np.inf)))

    def curve(self, fits: SolutionPath, grid: Array) -> Curve:
        """Return the held-out deviance of each of `fits`, which lie on `grid`."""
        if (stop := fits.step.max() + 1) > self._means.shape[2]:
            self._extend(grid[:, :stop])
        curve = self._rule.pool(self._means[:, fits.branch, fits.step], self._weights)
        self._problem.alerts.pop("folds unconverged", None)
        if (self._failed[:, fits.branch, fits.step].any(axis=0) & curve.contenders).any():
            self._problem.alerts["folds unconverged"] = None
        return curve

    def _run(self, grid: Array, penalty: Penalty | None = None) -> list[Array]:
        controls, work = self._problem.controls, partial(_score_fold, grid, penalty, self._measure)
        found = run_all(work, self._folds, controls.n_jobs, "folds", controls.progress, "threads")
        return [np.array(part) for part in zip(*found, strict=True)]

    def _extend(self, grid: Array) -> None:
        done = 0 if self._problem.penalty.follows_path else self._means.shape[2]
        means, failed, self._weights = self._run(grid[:, done:])
        self._means = np.concatenate([self._means[..., :done], means], axis=2)
        self._failed = np.concatenate([self._failed[..., :done], failed], axis=2)


def _score_fold(
    grid: Array, penalty: Penalty | None, measure: FoldMeasure | None, training: _Training
) -> tuple[Array, Array, float]:
    """Return the held-out measure and any failure, by shape and lam, and the fold's weight."""
    sample, fold, problem = training.sample, training.fold, training.problem()
    problem = problem if penalty is None else replace(problem, penalty=penalty)
    fits = problem.path(grid, problem.saturation(default_grid=False))
    shapes, span = len(problem.penalty.shapes), grid.shape[1]
    if np.count_nonzero(fits.step == 0) < shapes:
        # The fold separated above the grid's first value, which left a shape without any fit.
        fits = problem.path(grid, PathLimits())
    columns, params = problem.design.unstandardize(fits.columns, fits.coef)
    loss = replace(sample.loss, **problem.loss.nuisance())
    if measure is None:
        held = loss.held_out(*fold)
        predict, size = (
            sample.predictor(columns, held.rows),
            max(_PREDICTIONS // len(held.rows) // loss.width, 8),
        )
        parts = [
            held.totals(predict(params[top : top + size])) for top in range(0, len(params), size)
        ]
        means, weight = 2 * np.concatenate(parts) / held.weight, held.weight
    else:
        means, weight = _measured(measure, replace(sample, loss=loss), fold, columns, params)
    # Where a fold's path has ended early, its last fit stands for the later ones.
    rows = np.searchsorted(fits.branch * span + fits.step, np.arange(shapes * span), "right") - 1
    rows = np.maximum(rows, 0).reshape(shapes, span)
    failed = (fits.status >= UNCONVERGED) & (problem.controls.method != "lqa")
    return means[rows], failed[rows], weight


def _measured(
    measure: FoldMeasure, sample: Sample, fold: Fold, columns: Array, params: Array
) -> tuple[Array, float]:
    """Return a measure of each row of coefficients, and the weight of the held-out rows."""
    train, test = (
        sample.take(fold.train, fold.train_counts),
        sample.take(fold.test, fold.test_counts),
    )
    predict, fitted = (
        test.predictor(columns),
        train.predictor(columns if measure.needs_fit else columns[:0]),
    )
    (distinct, place), values = np.unique(params, axis=0, return_inverse=True), []
    for own in distinct:
        eta, inside = predict(own), fitted(own if measure.needs_fit else own[:0])
        values.append(
            measure(test.loss, eta, train.loss.risks(measure.times, inside, test.loss, eta))
        )
    return np.array(values)[place.ravel()], test.loss.total
