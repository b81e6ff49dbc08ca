"""Solve an elastic net that keeps far more columns than there are rows.

The steps are proximal Newton's, as in the driver. But each quadratic model is
minimized through its dual, which has one unknown a row, so no matrix is larger
than n x n.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from penreg._compile import entry
from penreg._parallel import stop_if_cancelled
from penreg._typing import Array
from penreg.losses import dispatch, robust_kernels
from penreg.losses.base import Loss
from penreg.losses.data import CURVATURE, EXTRA
from penreg.matrices.base import Matrix
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED

_evaluate, _apply_curvature = entry(dispatch.evaluate), entry(dispatch.apply_curvature)
_update_multipliers = entry(robust_kernels.update_multipliers)
_DUAL_STEPS, _HALVINGS, _TURNS = 200, 40, 200
_LEAST_RIDGE = 1e-10  # of the loss's curvature


class _Net(NamedTuple):
    """The penalty at one `lam`. `heads` names each column's group, if there are groups."""

    level: Array
    ridge: Array
    heads: Array | None

    def sizes(self, values: Array) -> Array:
        """Return for each column the norm of its group's values."""
        if self.heads is None:
            return np.abs(values)
        return np.sqrt(np.bincount(self.heads, values**2))[self.heads]

    def rates(self, coef: Array) -> Array:
        """Return the lasso part's gradient over the coefficients; 0 where a group is zero."""
        sizes = self.sizes(coef)
        return np.divide(self.level, sizes, out=np.zeros(len(coef)), where=sizes > 0)

    def value(self, coef: Array) -> float:
        """Return the penalty."""
        return float((self.rates(coef) + 0.5 * self.ridge) @ coef**2)

    def violation(self, coef: Array, gradient: Array) -> float:
        """Return the largest KKT residual."""
        rates = self.rates(coef)
        residuals = self.sizes(gradient + (rates + self.ridge) * coef)
        return float((residuals - np.where(rates > 0, 0.0, self.level)).max(initial=0.0))

    def shares(self, target: Array) -> Array:
        """Return the share of `target` that the soft threshold lets through."""
        return np.maximum(1.0 - self.level / np.maximum(self.sizes(target), 1e-150), 0.0)


class DualSolver:
    """Holds one solution, and moves it from each `lam` to the next."""

    def __init__(self, matrix: Matrix, loss: Loss, specs: Array, start: Array) -> None:
        self._data, self._loss = matrix.block(np.arange(matrix.p)), loss
        self._specs, self.coef = specs, start.copy()
        self._heads = self._specs["head"].astype(int) if specs["size"].max() > 1 else None
        # The sum of x x' times these weights, which few columns change from step to step.
        self._weights, self._sum = np.zeros(len(start)), np.zeros((matrix.n,) * 2)
        if not loss.is_smooth:
            loss.data.rows[EXTRA] = 0.0

    def solve(self, lam: float, tol: float, max_steps: int) -> tuple[float, float, int]:
        """Move to the solution at `lam`; return its loss, KKT residual and status."""
        net = _Net(lam * self._specs["weight"], lam * self._specs["ridge"], self._heads)
        if self._loss.is_smooth:
            return self._descend(net, lam, tol, max_steps)
        # LAD is a sequence of Huber problems, on the schedule of `multipliers.solve_lad`.
        settings, rows, band = self._loss.data.settings[0], self._loss.data.rows, 0.03
        for turn in range(_TURNS):
            settings["shape"] = band * settings["scale"]
            _, violation, status = self._descend(net, lam, tol, max_steps)
            value, gap = _update_multipliers(settings, rows, self.coef @ self._data)
            size = settings["scale"] + 1e-3 * np.abs(self.coef).sum()
            if status != CONVERGED or gap <= 1e-11 * settings["scale"] * size:
                return value, violation, status
            if turn % 2 and band > 1e-6:
                band *= 0.1
        return value, violation, UNCONVERGED

    def _descend(
        self, net: _Net, lam: float, tol: float, max_steps: int
    ) -> tuple[float, float, int]:
        """Take Newton's steps, halved until they lead downhill."""
        loss, softness = self._loss.data, 0.01
        eta, score = self.coef @ self._data, np.empty(self._data.shape[1])
        value, gradient = _evaluate(loss, eta, score, 0), self._data @ score
        violation = net.violation(self.coef, gradient)
        for _ in range(max_steps):
            if violation <= tol:
                break
            loss.settings["softness"] = softness
            _evaluate(loss, eta, score, 1)
            trial = self._minimize_model(net, lam, gradient, tol)
            before = value + net.value(self.coef)
            for _ in range(_HALVINGS):
                eta = trial @ self._data
                value_there = _evaluate(loss, eta, score, 0)
                rise = (value_there + net.value(trial) - before) / (abs(before) + 1e-300)
                if rise < 1e-11:  # so small a change may be rounding: then the residual decides
                    gradient = self._data @ score
                    left = net.violation(trial, gradient)
                    if rise < -1e-14 or left < 0.9 * violation:
                        break
                trial, softness = 0.5 * (trial + self.coef), min(4 * softness, 1.0)
            else:  # as near as rounding allows, or stuck
                return value, violation, CONVERGED if violation <= 1e3 * tol else UNCONVERGED
            self.coef, value, violation, softness = trial, value_there, left, 0.1 * softness + 1e-9
        return value, violation, CONVERGED if violation <= tol else UNCONVERGED

    def _minimize_model(self, net: _Net, lam: float, gradient: Array, tol: float) -> Array:
        """Minimize the quadratic model, by semismooth Newton steps on its dual.

        A guess at the `shift` of the linear predictor fixes the model's gradient, and so gives
        each coefficient by a threshold. At the minimum, those bring about that same shift.
        """
        data, n = self._data, self._data.shape[1]
        # A column with no ridge of its own gets a slight one, centred where it now stands.
        least = _LEAST_RIDGE * self._loss.data.rows[CURVATURE + 1].sum() + 1e-100
        ridge = np.maximum(net.ridge, least)
        target, shift = (ridge - net.ridge) * self.coef - gradient, np.zeros(n)

        def slope(t: float) -> float:
            there = target - t * turn
            return push @ (shift + t * step) - turn @ (
                net.shares(there) * there / ridge - self.coef
            )

        for _ in range(_DUAL_STEPS):
            stop_if_cancelled()
            shares = net.shares(target)
            coef = shares * target / ridge
            gap = (coef - self.coef) @ data - shift
            error, moved = self._curved(np.array([gap, shift]))
            if gap @ error <= 1e-4 * (shift @ moved) or n * (error @ error) <= 0.01 * tol**2:
                break
            system = self._curved(self._sensitivity(net, lam, ridge, target, shares))
            system.flat[:: n + 1] += 1.0
            step = np.linalg.solve(system, gap)
            push = self._curved(step[None])[0]
            turn = data @ push
            if not (first := slope(0.0)) < 0.0:
                break
            t = 1.0
            if slope(t) > -0.01 * first:
                t = optimize.brentq(slope, 0.0, 1.0, xtol=1e-14, rtol=1e-3, disp=False)
            target, shift = target - t * turn, shift + t * step
        return coef

    def _curved(self, rows: Array) -> Array:
        """Multiply rows by the held Hessian in the linear predictor."""
        out = np.empty(rows.shape)
        _apply_curvature(self._loss.data, rows, out)
        return out

    def _sensitivity(
        self, net: _Net, lam: float, ridge: Array, target: Array, shares: Array
    ) -> Array:
        """Return the derivative of the linear predictor in minus the score: an n x n matrix."""
        live, grouped = shares > 0, self._specs["size"] > 1
        steady = live & ~grouped & (ridge == net.ridge)
        weights = np.divide(1.0, self._specs["ridge"], out=np.zeros(len(live)), where=steady)
        self._sum += _outer_sum(self._data, weights - self._weights)
        self._weights = weights
        rest = np.where(grouped, shares, live & ~steady) / ridge
        total = self._sum / lam + _outer_sum(self._data, rest)
        if net.heads is not None:  # along its own direction, a group is not shrunk
            (at,) = (live & grouped).nonzero()
            along = target[at] / net.sizes(target)[at] * np.sqrt((1.0 - shares[at]) / ridge[at])
            groups = np.unique(net.heads[at], return_inverse=True)[1]
            shape = (groups.max(initial=0) + 1, len(target))
            directions = sparse.csr_array((along, (groups, at)), shape) @ self._data
            total += directions.T @ directions
        return total


def _outer_sum(data: Array, weights: Array) -> Array:
    """Return `data.T @ diag(weights) @ data`, from the rows that have weight, a few at a time."""
    total = np.zeros((data.shape[1],) * 2)
    for sign in (1.0, -1.0):
        (rows,) = (sign * weights > 0).nonzero()
        for start in range(0, len(rows), 1024):
            some = rows[start : start + 1024]
            part = data[some] * np.sqrt(sign * weights[some, None])
            total += sign * (part.T @ part)
    return total
