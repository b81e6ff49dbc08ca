"""How far a fit moves when one observation is left out, by one Newton step."""

import math
from typing import NamedTuple

import numpy as np

from penreg._limits import check_dense
from penreg._typing import Array
from penreg.inference.sandwich import dispersion_of
from penreg.solvers.linear import square_root
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution


class Deletions(NamedTuple):
    """One entry a row of the sample, for one of its observations."""

    leverage: Array
    cooks: Array
    #: The change in each kept coefficient, over its model-based error.
    dfbetas: Array


def deletions(problem: PenalizedProblem, fit: Solution, size: float) -> Deletions:
    """Work out each observation's influence, with the selection and any ridge part held fixed."""
    design, loss = problem.design, problem.loss
    kept, eta = problem.estimated(fit), problem.fitter.predict(fit.coef)
    check_dense(max(design.n, len(kept)), len(kept), "The table of dfbetas", 4)
    ridge = fit.lam * problem.specs(fit.shape)["ridge"][kept] if fit.lam > 0 else 0 * kept
    basis = None if ridge.any() or not len(kept) else design.basis(kept)
    basis = basis if basis and len(basis.columns) == len(kept) else None
    data = basis.data if basis else design.matrix.part(kept)
    information = loss.model_information(eta, data)
    inverse = np.linalg.pinv(information + np.diag(ridge), hermitian=True)
    counts, n, root = loss.frequencies, len(loss.y), square_root(inverse)
    if loss.corrects_small_samples:
        leverage = loss.row_leverages(eta, data, root) / counts
    else:
        leverage = loss.leverages(data, loss.working_weights(eta), root) / counts
    scores = loss.score_totals(eta, data, np.arange(n)).reshape(-1, n).T
    # A partial likelihood is no sum over rows, so its step has no such correction.
    left = np.ones(n) if loss.shift_invariant else 1 - leverage
    left = np.where(left > 1e-10, left, math.nan)
    steps = -scores @ inverse / (counts * left)[:, None]
    variance = dispersion_of(problem, eta, size) / loss.total
    squares = np.einsum("ij,ij->i", steps @ information, steps) / variance
    errors = square_root(inverse @ information @ inverse * variance)
    if basis:
        steps, errors = basis.to_columns(steps), basis.to_columns(errors)
    steps, errors = (design.unstandardize(kept, part, shift=False)[1] for part in (steps, errors))
    with np.errstate(all="ignore"):
        dfbetas = steps / np.linalg.norm(errors, axis=0)
        if loss.is_quadratic and problem.scale is None:  # the variance without the row is exact
            df, studentized = loss.nobs - size, np.nan_to_num(squares * left / leverage)
            dfbetas /= np.sqrt((df - studentized) / (df - 1))[:, None]
    back = slice(None) if design.order is None else np.argsort(design.order)
    return Deletions(leverage[back], squares[back] / max(size, 1e-300), dfbetas[back])
