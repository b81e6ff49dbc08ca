"""The relaxed lasso: each fit of a lasso path, blended with the refit of its columns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.compiled.state import SATURATED
from penreg.solvers.path import PathLimits, solve_path
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.unpenalized import Surface

_ROUGH = 1e-6  # the tolerance of refits along a path


@dataclass(eq=False, kw_only=True)
class RelaxedProblem(PenalizedProblem):
    """A problem whose shape is the lasso's share in the blend."""

    lasso: PenalizedProblem

    def describe(self) -> str:
        """Return the penalty in words."""
        return self.lasso.describe().replace("lasso", "relaxed lasso")

    @property
    def is_continuous(self) -> bool:
        """False: the refit jumps when a column enters."""
        return False

    @cached_property
    def lam_max(self) -> Array:
        """The lasso's."""
        return self.lasso.lam_max

    @cached_property
    def _specs(self) -> list[Array]:
        return [self.lasso.specs(math.nan)]

    def _refit(self, fit: Solution, start: Array, tol: float) -> Solution:
        request = self.request(fit.shape, np.zeros(1), np.array([tol * self.gradient_scale]), start)
        specs, kept = request.specs.copy(), self.design.layout.kept(fit)
        specs["weight"] = math.inf
        specs["weight"][kept] = 0.0
        start = np.where(specs["weight"] == 0, start, 0.0)
        limits = PathLimits(saturated=self.loss.saturation(self.null.loss, 1e-3))
        request = request._replace(specs=specs, start=start, limits=limits)
        return solve_path(*(self.surface if tol == _ROUGH else self.exact_surface), request).fit(
            0, len(start)
        )

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Solve on a grid. A blend ends where the refit has no finite estimates."""
        plain, shares = self.lasso.path(grid, limits), self.penalty.shapes
        if math.isnan(shares[0]) or not len(plain):  # the lasso itself was asked for
            return plain
        fits = [plain.fit(row, self.design.p) for row in range(len(plain))]
        refits = [self._refit(fits[0], fits[0].coef, _ROUGH)] if min(shares) < 1 else []
        for row, fit in enumerate(fits[1:] if refits else (), 1):
            if fit.size > self.loss.capacity - 2 or refits[-1].status == SATURATED:
                break
            same = (plain.kept[row] == plain.kept[row - 1]).all()
            start = np.where(refits[-1].coef != 0, refits[-1].coef, fit.coef)
            near = self.loss.has_multipliers  # the last refit may be outside the link's domain
            refits.append(
                refits[-1] if same else self._refit(fit, fit.coef if near else start, _ROUGH)
            )
        branches = [
            [replace(fit, shape=share) for fit in fits]
            if share == 1
            else [
                _blend(self.surface, fit, refit, share)
                for fit, refit in zip(fits, refits, strict=False)
            ]
            for share in shares
        ]
        return SolutionPath.join([SolutionPath.of(branch) for branch in branches])

    def finish(self, fit: Solution) -> Solution:
        """Refine both parts of a fit of the path."""
        return relax(self.lasso, self.lasso.finish(replace(fit, shape=math.nan)), fit.shape)

    def solve_near(self, fit: Solution, lam: float) -> Solution:
        """Solve at `lam` to full accuracy, starting from `fit`."""
        return self.finish(replace(fit, lam=lam))

    def slopes(self, fit: Solution, columns: Array) -> Array:
        """Return the lasso's share of its slopes."""
        return fit.shape * self.lasso.slopes(replace(fit, shape=math.nan), columns)


def relax(problem: PenalizedProblem, fit: Solution, share: float) -> Solution:
    """Return a finished fit's blend with the refit of its columns."""
    if share == 1:
        return replace(fit, shape=share)
    refit = problem.unpenalized(problem.design.layout.kept(fit))
    refit.violation *= problem.gradient_scale / problem.fitter.reference
    return replace(_blend(problem.exact_surface, fit, refit, share), separated=refit.separated)


def _blend(surface: Surface, fit: Solution, refit: Solution, share: float) -> Solution:
    coef = np.where(fit.coef == refit.coef, fit.coef, share * fit.coef + (1 - share) * refit.coef)
    status, violation = max(fit.status, refit.status), max(fit.violation, refit.violation)
    value = surface.loss.value(surface.matrix.predict(coef)) if share else refit.loss
    return replace(fit, coef=coef, loss=value, violation=violation, status=status, shape=share)
