"""Fan and Li's local quadratic approximation: iterated ridge from the unpenalized fit."""

import math

import numpy as np
from scipy import linalg

from penreg._typing import Array
from penreg.losses.base import weighted_gram
from penreg.losses.robust import RobustLoss
from penreg.penalties.base import Form, slopes
from penreg.solvers.engine import Engine
from penreg.solvers.path import Fit
from penreg.solvers.state import CONVERGED, UNCONVERGED

_MAX_STEPS = 2000


class LQA:
    """Iterated ridge on one problem. A coefficient that reaches zero stays there."""

    def __init__(self, engine: Engine, start: Array, rules: Array, form: Form) -> None:
        self.engine, self.rules, self.form = engine, rules, form
        self.start = np.where(rules["weight"] < math.inf, start, 0.0)
        self.used = np.flatnonzero(self.start)
        self.data = engine.problem.front(self.used).copy()
        self._fixed = engine.loss.gram(self.data) if engine.loss.is_quadratic else None

    def solve(self, lam: float, tol: float, max_steps: int | None) -> Fit:
        """Iterate until the penalized likelihood equations hold, or `max_steps` times."""
        used, rules = self.used, self.rules[self.used]
        coef, barrier = self.start[used], slopes(rules, self.form, lam, np.zeros(len(used)))
        full, violation, damping = self.start.copy(), math.inf, 1.0
        for step in range((max_steps or _MAX_STEPS) + 1):
            full[used] = coef
            sizes, live = self.engine.problem.sizes(full)[used], coef != 0
            gradient, hessian = self._derivatives(coef @ self.data)
            ridge = np.zeros(len(used))
            ridge[live] = slopes(rules[live], self.form, lam, sizes[live]) / sizes[live]
            residual = (gradient + ridge * coef)[live]
            previous, violation = violation, float(np.abs(residual).max(initial=0.0))
            if violation <= tol or step == (max_steps or _MAX_STEPS):
                break
            if not self.engine.loss.is_smooth and step > 50 and violation > previous:
                damping *= 0.9  # the changing a_n can make the iteration swing
            coef[live] -= damping * self._step(coef, live, hessian, ridge, residual)
            # The iteration only approaches zero: cut off where the ridge dwarfs the curvature.
            curvature = hessian.diagonal()
            cutoff = 1e8 if max_steps else 20.0
            at_zero = self.engine.problem.sizes(_placed(gradient - curvature * coef, used, full))
            fading = (ridge > cutoff * curvature) & (at_zero[used] <= barrier)
            gone = np.isin(rules["head"], rules["head"][fading]) if fading.any() else fading
            coef[gone | (coef * rules["sign"] < 0)] = 0.0
        status = CONVERGED if violation <= tol else UNCONVERGED
        return Fit(full, self.engine.loss.value(coef @ self.data), violation, status, lam)

    def _step(
        self, coef: Array, live: Array, hessian: Array, ridge: Array, residual: Array
    ) -> Array:
        matrix = hessian[np.ix_(live, live)] + np.diag(
            ridge[live] + 1e-12 * hessian.diagonal()[live]
        )
        step = linalg.lapack.dposv(matrix, residual)[1]
        if self._fixed is not None or isinstance(self.engine.loss, RobustLoss):
            return step  # the quadratic lies above the loss, so a full step goes down

        def surrogate(trial: Array) -> float:
            value = self.engine.loss.value(trial @ self.data[live])
            return value + 0.5 * float(ridge[live] @ trial**2)

        before = surrogate(coef[live])
        for _ in range(40):
            if surrogate(coef[live] - step) <= before + 1e-12 * abs(before):
                break
            step /= 2
        return step

    def _derivatives(self, eta: Array) -> tuple[Array, Array]:
        loss = self.engine.loss
        if isinstance(loss, RobustLoss):
            weights = loss.ridge_weights(eta)
            return -self.data @ (weights * loss.residuals(eta)), weighted_gram(self.data, weights)
        hessian = loss.information(eta, self.data) if self._fixed is None else self._fixed
        return self.data @ loss.evaluate(eta)[1], hessian


def _placed(values: Array, columns: Array, like: Array) -> Array:
    full = np.zeros_like(like)
    full[columns] = values
    return full
