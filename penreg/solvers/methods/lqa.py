"""Fan and Li's local quadratic approximation: iterated ridge from the unpenalized fit."""

import math

import numpy as np
from scipy import linalg

from penreg._typing import Array
from penreg.matrices.base import weighted_gram
from penreg.penalties.base import Form, slopes
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED
from penreg.solvers.solutions import Solution
from penreg.solvers.unpenalized import UnpenalizedFitter

_MAX_STEPS = 2000


class LQA:
    """Iterated ridge on one problem. A coefficient that reaches zero stays there."""

    def __init__(self, fitter: UnpenalizedFitter, start: Array, specs: Array, form: Form) -> None:
        self.fitter, self.specs, self.form = fitter, specs, form
        self.start = np.where(specs["weight"] < math.inf, start, 0.0)
        self.used = np.flatnonzero((self.start != 0) | (specs["weight"] == 0))
        self.data = fitter.design.matrix.block(self.used)
        self._fixed = fitter.loss.gram(self.data) if fitter.loss.is_quadratic else None

    def solve(self, lam: float, tol: float, max_steps: int | None) -> Solution:
        """Iterate until the penalized likelihood equations hold, or `max_steps` times."""
        used, specs = self.used, self.specs[self.used]
        coef, barrier = self.start[used], slopes(specs, self.form, lam, np.zeros(len(used)))
        free = specs["weight"] == 0
        full, violation, damping = self.start.copy(), math.inf, 1.0
        for step in range((max_steps or _MAX_STEPS) + 1):
            full[used] = coef
            sizes, live = self.fitter.design.layout.norms(full)[used], (coef != 0) | free
            gradient, hessian = self._derivatives(coef @ self.data)
            ridge = np.zeros(len(used))
            at = sizes > 0
            ridge[at] = slopes(specs[at], self.form, lam, sizes[at]) / sizes[at]
            residual = (gradient + ridge * coef)[live]
            previous, violation = violation, float(np.abs(residual).max(initial=0.0))
            if violation <= tol or step == (max_steps or _MAX_STEPS):
                break
            if not self.fitter.loss.is_smooth and step > 50 and violation > previous:
                damping *= 0.9  # the changing a_n can make the iteration swing
            coef[live] -= damping * self._step(coef, live, hessian, ridge, residual)
            # The iteration only approaches zero: cut off where the ridge dwarfs the curvature.
            curvature = hessian.diagonal()
            cutoff = 1e8 if max_steps else 20.0
            at_zero = self.fitter.design.layout.norms(
                _placed(gradient - curvature * coef, used, full)
            )
            fading = (ridge > cutoff * curvature) & (at_zero[used] <= barrier)
            gone = np.isin(specs["head"], specs["head"][fading]) if fading.any() else fading
            coef[gone | (coef < specs["lower"]) | (coef > specs["upper"])] = 0.0
        status = CONVERGED if violation <= tol else UNCONVERGED
        return Solution(
            full, self.fitter.loss.value(coef @ self.data), violation, status, lam, free=used[free]
        )

    def _step(
        self, coef: Array, live: Array, hessian: Array, ridge: Array, residual: Array
    ) -> Array:
        matrix = hessian[np.ix_(live, live)] + np.diag(
            ridge[live] + 1e-12 * hessian.diagonal()[live]
        )
        step = linalg.lapack.dposv(matrix, residual)[1]
        if self.fitter.loss.is_of_residuals:
            return step  # the quadratic lies above the loss, so a full step goes down

        def surrogate(trial: Array) -> float:
            value = self.fitter.loss.value(trial @ self.data[live])
            return value + 0.5 * float(ridge[live] @ trial**2)

        before = surrogate(coef[live])
        for _ in range(40):
            if surrogate(coef[live] - step) <= before + 1e-12 * abs(before):
                break
            step /= 2
        return step

    def _derivatives(self, eta: Array) -> tuple[Array, Array]:
        loss = self.fitter.loss
        if self._fixed is not None:
            return self.data @ loss.evaluate(eta)[1], self._fixed
        if not loss.is_of_residuals:
            return self.data @ loss.evaluate(eta)[1], loss.information(eta, self.data)
        score, weights = loss.majorize(eta)
        return self.data @ score, weighted_gram(self.data, weights)


def _placed(values: Array, columns: Array, like: Array) -> Array:
    full = np.zeros_like(like)
    full[columns] = values
    return full
