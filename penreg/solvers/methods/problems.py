"""Problems solved otherwise than by shooting on the loss: LSA, LQA and the Dantzig selector."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from penreg._parallel import tracked
from penreg._typing import Array
from penreg.penalties import Dantzig, Penalty
from penreg.solvers.methods.dantzig import DantzigProgram
from penreg.solvers.methods.lqa import LQA
from penreg.solvers.path import PathLimits, solve_path
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.unpenalized import REQUIRED, Surface, quadratic_surface

_LQA_STEPS = 30


def problem_class(penalty: Penalty, method: str) -> type[PenalizedProblem]:
    """Return the kind of problem that solves this penalty by this method."""
    if isinstance(penalty, Dantzig):
        return DantzigProblem
    return {"lsa": LSAProblem, "lqa": LQAProblem}.get(method, PenalizedProblem)


def _finite_mle(problem: PenalizedProblem) -> Solution:
    if problem.mle is None or not problem.mle.converged:
        cause = "more columns than rows" if problem.mle is None else "separation"
        raise ValueError(
            f'method="{problem.controls.method}" starts from the unpenalized fit, which does not '
            f'exist here because of {cause}. Use method="shooting".'
        )
    return problem.mle


class LSAProblem(PenalizedProblem):
    """The loss replaced by its quadratic form at the unpenalized fit. Fits report the true loss."""

    @cached_property
    def surface(self) -> Surface:
        """The quadratic form."""
        mle, usable = _finite_mle(self), self.usable
        eta, hessian = self.fitter.predict(mle.coef), np.zeros((self.design.p,) * 2)
        hessian[np.ix_(usable, usable)] = self.loss.information(
            eta, self.design.matrix.part(usable)
        )
        if not hessian.any():  # no column varies
            return self.fitter.raw
        scores = hessian @ mle.coef
        return quadratic_surface(hessian, -scores, mle.loss + 0.5 * float(scores @ mle.coef))

    @property
    def exact_surface(self) -> Surface:
        """The quadratic form too."""
        return self.surface

    @cached_property
    def origin(self) -> Array:
        """The null fit of the quadratic form."""
        (columns, loss), coef = self.surface, np.zeros(self.design.p)
        data = columns.block(self.forced)
        coef[self.forced] = np.linalg.lstsq(data.T, loss.y, rcond=None)[0]
        return coef

    def _true_loss(self, coef: Array) -> float:
        return self.loss.value(self.fitter.predict(coef))

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Solve on a grid; limits on the loss do not hold for its stand-in."""
        fits = super().path(grid, PathLimits(limits.max_size))
        fits.loss[:] = [self._true_loss(fits.fit(i, self.design.p).coef) for i in range(len(fits))]
        return fits

    def solve_near(self, fit: Solution, lam: float) -> Solution:
        """Solve at `lam` to full accuracy, starting from `fit`."""
        fit = super().solve_near(fit, lam)
        fit.loss = self._true_loss(fit.coef)
        return fit

    def separated(self, fit: Solution) -> Array:
        """Return no column: the quadratic form has a finite minimum."""
        return np.empty(0, int)


class PointwiseProblem(PenalizedProblem):
    """A problem whose fits are made one at a time, outside the compiled driver."""

    def solver(self, shape: float) -> Callable[[float], Solution]:
        """Return the function that solves at a value of lam."""
        raise NotImplementedError

    def _branch(self, shape: float, lams: Array, limits: PathLimits) -> SolutionPath:
        fits = []
        found = map(self.solver(shape), lams)
        for fit in tracked(found, self.describe(), self.controls.progress, len(lams)):
            fit.shape = shape
            fits.append(fit)
            if fit.size > limits.max_size:
                break
        return SolutionPath.of(fits)

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Solve on a grid."""
        shapes = self.penalty.shapes
        rows = np.broadcast_to(grid, (len(shapes), grid.shape[1]))
        return SolutionPath.join(
            [self._branch(*pair, limits) for pair in zip(shapes, rows, strict=True)]
        )

    def solve_near(self, fit: Solution, lam: float) -> Solution:
        """Solve at `lam`; the path's own fits are at full accuracy already."""
        if lam == fit.lam:
            return fit
        return self._branch(fit.shape, np.array([lam]), PathLimits()).fit(0, self.design.p)


class DantzigProblem(PointwiseProblem):
    """The Dantzig selector."""

    def solver(self, shape: float) -> Callable[[float], Solution]:
        """Return the linear program's solver."""
        return DantzigProgram(self.fitter, self.null, self.specs(shape)["weight"]).solve


class LQAProblem(PointwiseProblem):
    """Fan and Li's iterated ridge."""

    def solver(self, shape: float) -> Callable[[float], Solution]:
        """Return a solver that takes the user's k steps, or finds the iteration's limit."""
        lqa = LQA(self.fitter, _finite_mle(self).coef, self.specs(shape), self.penalty.form(shape))
        steps, smooth = self.controls.maxiter, self.loss.is_smooth
        # The paper's weights only approximate LAD, so there a loose tolerance will do.
        tol = (self.controls.tol or (REQUIRED if smooth or steps else 1e-4)) * self.gradient_scale
        if steps or not smooth:
            return lambda lam: lqa.solve(lam, tol, steps)
        return lambda lam: self._limit(lqa.solve(lam, tol, _LQA_STEPS), shape, tol)

    def _limit(self, fit: Solution, shape: float, tol: float) -> Solution:
        """Find where the iteration is heading, by shooting on the columns that it has left.

        LQA itself nears a zero only geometrically.
        """
        request = self.request(shape, np.array([fit.lam]), np.array([tol]), fit.coef)
        specs = request.specs.copy()
        specs["weight"][(self.design.layout.norms(fit.coef) == 0) & (self.weights > 0)] = math.inf
        request = request._replace(specs=specs, resume=True)
        return solve_path(*self.fitter.raw, request).fit(0, self.design.p)
