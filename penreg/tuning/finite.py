"""Put Firth's estimates in place of a fit that has run away."""

import math
from dataclasses import replace

import numpy as np

from penreg._typing import Array
from penreg.solvers.engine import REQUIRED
from penreg.solvers.firth import Firth
from penreg.solvers.linear import reduce_ridge
from penreg.solvers.path import KEPT_ZERO, Fit
from penreg.solvers.state import CONVERGED, UNCONVERGED
from penreg.tuning.task import Task

# A finite coefficient has run away if it is over twice Firth's, and the excess alone moves the
# linear predictor by this much across the column's range.
_RUNAWAY = 3.0


def firth_fit(task: Task, fit: Fit) -> Fit:
    """Return Firth's estimates on the columns of `fit`. Of its penalty, only a ridge part stays."""
    engine, problem, loss = task.engine, task.problem, task.loss
    kept, coef = problem.kept(fit.coef), np.zeros(problem.p)
    if not len(kept):
        return replace(fit, firth=True)
    dispersion = _dispersion(task, fit)
    if fit.lam > 0 and task.has_ridge:
        ridge = fit.lam * task.rules(fit.shape)["ridge"][kept]
        data, ridge, restore = reduce_ridge(problem.front(kept), ridge)
    else:
        basis = problem.basis(kept)
        kept, data, restore = basis.columns, basis.data, basis.to_columns
        ridge = np.zeros(len(kept))
    start = np.linalg.lstsq(data.T, engine.start_eta, rcond=None)[0]
    found, violation = Firth(loss, data, ridge, dispersion).solve(start, 1e-11 * engine.reference)
    value, coef[kept] = loss.value(found @ data), restore(found)
    coef[kept[coef[kept] == 0]] = KEPT_ZERO
    status = CONVERGED if violation <= REQUIRED * engine.reference else UNCONVERGED
    return replace(fit, coef=coef, loss=value, violation=violation, status=status, firth=True)


def _dispersion(task: Task, fit: Fit) -> float:
    """Return the fit's dispersion; the null model's, if separation has left no residuals."""
    loss = task.loss
    if not loss.needs_dispersion:
        return task.scale or 1.0
    own = loss.dispersion(task.engine.predict(fit.coef), int(np.count_nonzero(fit.coef)))
    null = loss.dispersion(task.engine.start_eta, 1)
    return own if own > 1e-3 * null else null


def runaway(task: Task, fit: Fit) -> tuple[Fit, Array]:
    """Return Firth's fit and the columns whose finite estimates are far beyond it, if any are."""
    problem, loss, none = task.problem, task.loss, np.empty(0, int)
    kept = problem.kept(fit.coef)
    if not (loss.separation_level and (kept != problem.intercept).any()):
        return fit, none
    data = problem.front(kept)
    ranges = np.ptp(data, axis=1)
    if (np.abs(fit.coef[kept]) * ranges).max() < _RUNAWAY:
        return fit, none
    # One step of scoring estimates the bias, and clears most fits.
    point = Firth(loss, data, np.zeros(len(kept)), _dispersion(task, fit)).at(fit.coef[kept])
    if point is not None and (np.abs(point.step) * ranges).max() < 0.5 * _RUNAWAY:
        return fit, none
    firth = firth_fit(task, fit)
    own, other = np.abs(fit.coef[kept]), np.abs(firth.coef[kept])
    return firth, kept[(own > 2 * other) & ((own - other) * ranges > _RUNAWAY)]


def made_finite(task: Task, fit: Fit) -> Fit:
    """Return `fit`, or Firth's estimates if it is separated or as good as separated.

    A finite estimate stands if the user asked for just that: no penalty, or a convex one.
    """
    if len(fit.separated):
        return firth_fit(task, fit)
    unshrunk = math.isnan(fit.lam) or (fit.lam > 0 and not task.penalty.convex)
    if not unshrunk or task.controls.is_k_step:
        return fit
    firth, columns = runaway(task, fit)
    return replace(firth, separated=columns) if len(columns) else fit
