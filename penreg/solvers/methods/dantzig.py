"""The Dantzig selector, as a linear program for HiGHS."""

import math

import numpy as np
from scipy import optimize

from penreg._typing import Array
from penreg.matrices.base import weighted_gram
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED
from penreg.solvers.solutions import Solution
from penreg.solvers.unpenalized import UnpenalizedFitter


class DantzigProgram:
    """Minimize `sum(w * abs(b))` subject to `abs(gradient) <= lam * w`.

    The program is solved on a working set, which grows until no other column
    breaks its constraint or has a negative reduced cost. No p x p matrix is formed.
    """

    def __init__(self, fitter: UnpenalizedFitter, null: Solution, weights: Array) -> None:
        self.fitter, self.null, self.weights = fitter, null, weights
        self.share = fitter.loss.weights / fitter.loss.total
        self.gradient = self._gradient(null.coef)
        self.working = weights == 0

    def _gradient(self, coef: Array) -> Array:
        score = self.fitter.loss.evaluate(self.fitter.predict(coef))[1]
        return self.fitter.design.matrix.correlate(score)

    def solve(self, lam: float) -> Solution:
        """Solve at one `lam`; a falling sequence reuses the working set."""
        usable = self.weights < math.inf
        weights, coef = np.where(usable, self.weights, 0.0), self.null.coef
        unit = max(
            lam * weights.max(), 1e-4 * self.fitter.reference
        )  # HiGHS' tolerances are absolute
        need = (np.abs(self.gradient) - lam * weights) / unit
        solved, fresh = True, False
        while solved:
            need[self.working | ~usable] = -math.inf
            if need.max() <= 1e-9 and (fresh or not weights[self.working].any()):
                break
            most = np.argsort(-need)[: 5 + self.working.sum() // 4]
            self.working[most[need[most] > 1e-9]] = True
            coef, prices, solved = self._restricted(lam, unit)
            infeasible = (np.abs(self._gradient(coef)) - lam * weights) / unit
            need, fresh = np.maximum(infeasible, np.abs(prices) - weights / weights.max()), True
        value = self.fitter.loss.value(self.fitter.predict(coef))
        return Solution(
            coef, value, 0.0, CONVERGED if solved else UNCONVERGED, lam, free=self.null.free
        )

    def _restricted(self, lam: float, unit: float) -> tuple[Array, Array, bool]:
        """Return the working set's solution, every column's price, and whether HiGHS succeeded."""
        design, columns = self.fitter.design, np.flatnonzero(self.working)
        data, weights, k = design.matrix.block(columns), self.weights[columns], len(columns)
        gram, start = weighted_gram(data, self.share), self.null.coef[columns] / unit
        cost, bound = weights / self.weights[self.weights < math.inf].max(), lam * weights / unit
        result = optimize.linprog(
            np.concatenate([cost, cost, np.zeros(k)]),
            A_eq=np.hstack([gram, -gram, -np.eye(k)]),
            b_eq=gram @ start - self.gradient[columns] / unit,
            bounds=np.array(
                [np.r_[np.zeros(2 * k), -bound], np.r_[np.full(2 * k, np.inf), bound]]
            ).T,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        coef = np.zeros(design.p)
        if not result.success:
            return self.null.coef, coef, False
        values = result.x[:k] - result.x[k : 2 * k]
        coef[columns] = unit * np.where(np.abs(values) > 1e-10, values, 0.0)
        return coef, design.matrix.correlate(self.share * (result.eqlin.marginals @ data)), True
