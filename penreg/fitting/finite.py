"""Put Firth's estimates in place of a fit that has run away."""

import math
from dataclasses import replace

import numpy as np

from penreg._typing import Array
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED
from penreg.solvers.firth import Firth
from penreg.solvers.linear import nearest, reduce_ridge
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution
from penreg.solvers.unpenalized import REQUIRED

# A finite coefficient has run away if it is over twice Firth's, and the excess alone moves the
# linear predictor by this much across the column's range.
_RUNAWAY = 3.0


def firth_fit(problem: PenalizedProblem, fit: Solution) -> Solution:
    """Return Firth's estimates on the columns of `fit`. Of its penalty, only a ridge part stays.

    A coefficient that is on a bound, or would pass one, is held there.
    """
    kept, box, dispersion = problem.estimated(fit), problem.box, _dispersion(problem, fit)
    found = _firth_on(problem, fit, kept, dispersion)
    while box is not None and len(inside := found.inside(box, kept)) < len(kept):
        kept, fit = inside, replace(fit, coef=np.clip(found.coef, *box))
        found = _firth_on(problem, fit, kept, dispersion)
    return found


def _firth_on(problem: PenalizedProblem, fit: Solution, kept: Array, dispersion: float) -> Solution:
    fitter, design, loss, coef = problem.fitter, problem.design, problem.loss, fit.coef.copy()
    coef[kept] = 0.0
    if coef.any():
        loss = replace(loss, offset=loss.with_offset(fitter.predict(coef)))
    if not len(kept):
        return replace(fit, firth=True)
    held = np.setdiff1d(fit.free, kept)
    if fit.lam > 0 and problem.has_ridge:
        ridge = fit.lam * problem.specs(fit.shape)["ridge"][kept]
        data, ridge, restore = reduce_ridge(design.matrix.part(kept), ridge)
    else:
        basis = design.basis(kept)
        kept, data, restore = basis.columns, basis.data, basis.to_columns
        ridge = np.zeros(len(kept))
    start = nearest(data, fitter.start_eta)
    found, violation = Firth(loss, data, ridge, dispersion).solve(start, 1e-11 * fitter.reference)
    value, coef[kept] = loss.value(found @ data), restore(found)
    status = CONVERGED if violation <= REQUIRED * fitter.reference else UNCONVERGED
    free = np.concatenate([kept, held])
    return replace(
        fit, coef=coef, free=free, loss=value, violation=violation, status=status, firth=True
    )


def _dispersion(problem: PenalizedProblem, fit: Solution) -> float:
    """Return the fit's dispersion; the null model's, if separation has left no residuals."""
    loss = problem.loss
    if not loss.needs_dispersion:
        return problem.scale or 1.0
    own = loss.dispersion(problem.fitter.predict(fit.coef), fit.size)
    null = loss.dispersion(problem.fitter.start_eta, 1)
    return own if own > 1e-3 * null else null


def runaway(problem: PenalizedProblem, fit: Solution) -> tuple[Solution, Array]:
    """Return Firth's fit and the columns whose finite estimates are far beyond it, if any are."""
    design, loss, none = problem.design, problem.loss, np.empty(0, int)
    kept = design.layout.kept(fit)
    if not (loss.separation_level and len(design.layout.slopes(kept))) or design.is_vast(kept):
        return fit, none
    data = design.matrix.part(kept)
    ranges = loss.ranges(data)
    if (np.abs(fit.coef[kept]) * ranges).max() < _RUNAWAY:
        return fit, none
    # One step of scoring estimates the bias, and clears most fits.
    point = Firth(loss, data, np.zeros(len(kept)), _dispersion(problem, fit)).at(fit.coef[kept])
    if point is not None and (np.abs(point.step) * ranges).max() < 0.5 * _RUNAWAY:
        return fit, none
    firth = firth_fit(problem, fit)
    own, other = np.abs(fit.coef[kept]), np.abs(firth.coef[kept])
    return firth, kept[(own > 2 * other) & ((own - other) * ranges > _RUNAWAY)]


def made_finite(problem: PenalizedProblem, fit: Solution) -> Solution:
    """Return `fit`, or Firth's estimates if it is separated or as good as separated.

    A finite estimate stands if the user asked for just that: no penalty, or a convex one.
    """
    if len(fit.separated):
        return firth_fit(problem, fit)
    unshrunk = math.isnan(fit.lam) or (
        fit.lam > 0 and not (problem.penalty.convex or problem.has_ridge)
    )
    if not unshrunk or problem.controls.is_k_step:
        return fit
    firth, columns = runaway(problem, fit)
    return replace(firth, separated=columns) if len(columns) else fit
