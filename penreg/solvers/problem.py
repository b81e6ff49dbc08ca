"""A fully specified penalized problem: its grid, its path and its final fit."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Deviance, Loss
from penreg.matrices.base import Block
from penreg.matrices.choice import as_matrix
from penreg.penalties import Penalty, kernels
from penreg.penalties.base import slopes
from penreg.solvers.grid import fill_gaps, first_lam
from penreg.solvers.layout import ParameterLayout
from penreg.solvers.linear import reduce_ridge
from penreg.solvers.path import MAX_STEPS, SMALL, PathLimits, PathRequest, solve_path
from penreg.solvers.refine import drop_collinear, polish
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.standardized import StandardizedDesign
from penreg.solvers.unpenalized import NO_START, REQUIRED, Surface, UnpenalizedFitter

N_LAM = 100
_PATH_TOLERANCE = 1e-5


class SolverOptions(NamedTuple):
    """How to solve."""

    standardize: bool = True
    method: str = "shooting"
    maxiter: int | None = None
    tol: float | None = None
    n_jobs: int | None = None
    progress: bool | None = None

    @property
    def is_k_step(self) -> bool:
        """Whether the user asked for LQA to stop short."""
        return self.method == "lqa" and self.maxiter is not None


class PilotValues(NamedTuple):
    """What some tuning rules take from the pilot fit."""

    #: As the model itself implies it: 1 where it has none.
    dispersion: float
    size: int


@dataclass(eq=False)
class PenalizedProblem:
    """Everything that a path needs, with the pilot's values fixed."""

    fitter: UnpenalizedFitter
    penalty: Penalty
    #: The multiplier of lam for each column: 0 keeps it in, and infinity keeps it out.
    weights: Array
    controls: SolverOptions = field(default_factory=SolverOptions)
    #: The dispersion, where it is fixed, and whether it is known rather than estimated.
    scale: float | None = None
    known_scale: bool = False
    #: The standardized initial estimate of an adaptive penalty, and its source.
    initial: Array | None = None
    initial_source: str | None = None
    #: The number of penalized columns before screening, if there was any.
    screened_from: int | None = None
    #: Given only if the tuning rule needs them.
    pilot: PilotValues | None = None
    #: The lowest and highest standardized coefficients; and the most that a model may have.
    box: Array | None = None
    most: float = math.inf
    #: Facts that deserve a warning, by name; `report.remarks` words them.
    alerts: dict[str, Array | None] = field(default_factory=dict)

    def copy(self, pilot: PilotValues | None) -> Self:
        """Return this problem for another rule, with alerts of its own."""
        twin = copy.copy(self)
        twin.alerts, twin.pilot = dict(self.alerts), pilot
        return twin

    @cached_property
    def deviance(self) -> Deviance:
        """The criteria's D. A quasi family whose dispersion is still open has it profiled out."""
        if self.scale is None and self.loss.quasi:
            return Deviance(self.loss.nobs, True, 0.0)
        return self.loss.deviance(self.scale)

    def describe(self) -> str:
        """Return the penalty in words."""
        return "group " * self.design.plain.layout.is_grouped + self.penalty.label

    def kkt_unit(self, fit: Solution) -> float:
        """Return the unit in which a fit's KKT residual is judged."""
        return self.gradient_scale if fit.lam > 0 else self.fitter.reference

    @property
    def design(self) -> StandardizedDesign:
        """The standardized design."""
        return self.fitter.design

    @property
    def loss(self) -> Loss:
        """The loss, in the design's order of rows."""
        return self.fitter.loss

    @cached_property
    def usable(self) -> Array:
        """The columns that may be in the model."""
        return (self.weights < math.inf).nonzero()[0]

    @cached_property
    def forced(self) -> Array:
        """The columns that are always in."""
        return (self.weights == 0).nonzero()[0]

    @property
    def n_penalized(self) -> int:
        """The number of columns to choose from."""
        return len(self.usable) - len(self.forced)

    @property
    def n_candidates(self) -> int:
        """The number of columns to choose from, counted before any screening."""
        return self.screened_from or self.n_penalized

    @property
    def is_wide(self) -> bool:
        """Whether there are as many columns as observations, the intercept aside."""
        return len(self.usable) - len(self.design.layout.constants) >= self.loss.capacity

    def unpenalized(
        self, columns: Array, max_steps: int | None = None, tol: float | None = None
    ) -> Solution:
        """Fit these columns without a penalty, but within any bounds."""
        if self.box is None or np.isinf(self.box[:, columns]).all():
            return self.fitter.unpenalized(columns, None, max_steps, tol)
        fit = self.fitter.bounded(columns, self.box, max_steps, tol)
        fit.free = fit.free[
            np.isin(fit.free, self.forced) | np.isin(fit.free, fit.inside(self.box))
        ]
        return fit

    def estimated(self, fit: Solution) -> Array:
        """Return the kept columns that no bound holds."""
        return fit.inside(self.box, self.design.layout.kept(fit))

    @cached_property
    def null(self) -> Solution:
        """The fit of the columns that are always in."""
        fitter, forced = self.fitter, self.forced
        if not math.isfinite(fitter.start_loss):
            raise ValueError(NO_START)
        solved = not len(forced) or abs(fitter.start_score.sum()) < 1e-13 * fitter.reference
        if solved and self.loss.is_smooth and self.design.layout.is_constant(forced).all():
            return Solution(fitter.start, fitter.start_loss, free=forced)
        fit = self.unpenalized(forced)
        if len(fit.aliased):
            self.alerts["aliased"] = fit.aliased
        return fit

    @cached_property
    def mle(self) -> Solution | None:
        """The unpenalized fit of all usable columns; None where they outnumber the rows."""
        return None if len(self.usable) > self.loss.capacity else self.fitter.mle(self.usable)

    @cached_property
    def null_eta(self) -> Array:
        """The linear predictor of the null fit."""
        trivial = self.null.coef is self.fitter.start
        return self.fitter.start_eta if trivial else self.fitter.predict(self.null.coef)

    @cached_property
    def surface(self) -> Surface:
        """What the path descends on."""
        return self.fitter.surface

    @property
    def exact_surface(self) -> Surface:
        """What a returned fit is refined on."""
        return self.fitter.raw

    @cached_property
    def origin(self) -> Array:
        """The point from which paths start."""
        return self.null.coef

    @cached_property
    def null_gradient(self) -> Array:
        """The gradient at the origin."""
        columns, loss = self.surface
        if loss is self.loss and loss.is_smooth and self.origin is self.fitter.start:
            return columns.correlate(self.fitter.start_score)
        eta = self.null_eta if loss is self.loss else columns.predict(self.origin)
        return columns.correlate(loss.subgradient(eta, partial(columns.block, self.forced)))

    @cached_property
    def null_scores(self) -> Array:
        """The size of each column's (or its group's) score at the null fit."""
        floor = 1e-9 * self.fitter.reference
        return np.maximum(self.design.layout.norms(self.null_gradient), floor)

    @cached_property
    def gradient_scale(self) -> float:
        """The unit of KKT tolerances: `lam_max` of the plain lasso."""
        return max(
            float(self.null_scores[self.usable].max(initial=0.0)), 1e-3 * self.fitter.reference
        )

    @cached_property
    def _curvatures(self) -> Array:
        """Each column's curvature at the null fit."""
        columns, loss = self.surface
        return columns.squares(loss.majorize(columns.predict(self.origin))[1])

    @cached_property
    def _mean_curvature(self) -> float:
        """The mean working weight at the null fit."""
        return float(self.loss.curvature(self.null_eta).sum())

    @property
    def units(self) -> Array:
        """What turns a standardized coefficient into the one that is penalized."""
        return self.design.units(self.controls.standardize)

    @cached_property
    def _specs(self) -> list[Array]:
        layout, units, initial = self.design.layout, self.units, self.initial
        if initial is not None:
            initial = np.where(layout.size > 1, self.design.layout.norms(initial), initial)
        shared = self.penalty.form(self.penalty.shapes[0]).kind == kernels.TRUNCATED
        found = []
        for shape in self.penalty.shapes[: 1 if shared else None]:
            specs = layout.specs(self.box)
            specs["weight"] = self.weights * np.sqrt(layout.size / layout.width)
            specs["weight"][self.null.aliased] = math.inf
            self.penalty.fill(specs, units, initial, shape)
            if self.loss.has_units and not shared:  # a knot is lam, in the units of a coefficient
                specs["knot"] /= self._mean_curvature
            found.append(specs)
        return found

    def specs(self, shape: float) -> Array:
        """Return how each column is penalized at one of the penalty's shapes."""
        return self._specs[self.penalty.shapes.index(shape) if len(self._specs) > 1 else 0]

    def specs_at(self, shape: float, lam: float) -> Array:
        """Return the same at one `lam`, on which a subclass may make them depend."""
        return self.specs(shape)

    @cached_property
    def has_ridge(self) -> bool:
        """Whether the penalty has a quadratic part."""
        return any(specs["ridge"].any() for specs in self._specs)

    @cached_property
    def is_ridge(self) -> bool:
        """Whether the penalty is only quadratic."""
        return self.has_ridge and not any(r["weight"][self.usable].any() for r in self._specs)

    def is_heavily_shrunk(self, lam: float, shape: float) -> bool:
        """Whether a ridge part still takes a tenth off an uncorrelated coefficient."""
        if not self.has_ridge:
            return False
        return bool((10 * lam * self.specs(shape)["ridge"] > self._curvatures).any())

    @property
    def is_continuous(self) -> bool:
        """Whether the fit moves with lam without jumps."""
        return self.penalty.convex

    @cached_property
    def lam_max(self) -> Array:
        """The smallest lam that gives the null model, for each distinct set of specs."""
        tops, quadratic = [], self.surface.loss.is_quadratic
        for specs, shape in zip(self._specs, self.penalty.shapes, strict=False):
            least = self.null_scores.min(initial=math.inf)
            held = np.where(self.null_gradient > 0, specs["lower"], specs["upper"]) == 0
            scores = np.where(held, least, self.null_scores)
            if self.is_ridge and self.loss.is_of_residuals:
                scores /= self.fitter.reference  # a ridge's lam has not the response's units
            elif self.is_ridge and self.loss.has_units:
                scores *= self._mean_curvature / self.fitter.reference
            form = self.penalty.form(shape)
            tops.append(first_lam(specs, form, scores, lambda: self._curvatures, quadratic))
        # At lam_max itself, LAD's null model only ties with another.
        return np.array(tops) * (1.0 if self.loss.is_smooth else 1 + 1e-6)

    def log_step(self, n_lam: int = N_LAM, ratio: float | None = None) -> float:
        """Return the logarithm of the ratio of neighbours on the default grid."""
        ratio = ratio or (
            0.05 if self.is_wide and self.penalty.depth == 1e-3 else self.penalty.depth
        )
        return math.log(ratio) / max(n_lam - 1, 1)

    def grid(self, n_lam: int = N_LAM, ratio: float | None = None, extra: int = 0) -> Array:
        """Return the default values of lam, one row for each distinct set of specs."""
        steps = np.exp(self.log_step(n_lam, ratio) * np.arange(n_lam + extra))
        return self.lam_max[:, None] * steps

    def given_grid(self, lams: Array) -> Array:
        """Return a grid of the user's falling values."""
        return lams[None].repeat(len(self._specs), axis=0)

    def saturation(self, default_grid: bool) -> PathLimits:
        """Return where a path ends. On a user's grid, only where estimates cease to be finite."""
        loss, concave = self.loss, not self.penalty.convex
        rank, size = math.ceil(loss.capacity) - loss.shift_invariant, math.inf
        if default_grid and not self.has_ridge and len(self.usable) > rank:
            size = rank - 1
        if (
            loss.saturates
            and concave
            and not self.has_ridge
            and self.n_penalized > loss.effective_nobs * loss.width
        ):
            # With columns to spare, an unshrunk fit past this size runs away to separation.
            size = min(size, len(self.forced) + loss.width * max(loss.effective_nobs / 2, 10))
        ends, size = (
            default_grid or concave,
            min(size, 1.1 * self.most + 3 * loss.width),
        )  # sizes can fall again
        return PathLimits(size, loss.saturation(self.null.loss, 1e-3) if ends else -math.inf)

    def path(self, grid: Array, limits: PathLimits) -> SolutionPath:
        """Solve on a grid."""
        return SolutionPath.join(
            [self._shoot(branch, lams, limits) for branch, lams in enumerate(grid)]
        )

    def request(self, shape: float, lams: Array, tols: Array, start: Array) -> PathRequest:
        """Return the driver's request for one shape."""
        form, steps = self.penalty.form(shape), self.controls.maxiter or MAX_STEPS
        specs = self.specs_at(shape, lams[0])
        request = PathRequest(specs, form, lams, tols, start, (shape,), max_steps=steps)
        if form.kind != kernels.POWER:
            return request
        least = float(self._curvatures[self.usable].min(initial=math.inf))
        return request._replace(curvature=0.25 * max(least, 1e-300))

    @property
    def _path_tolerance(self) -> float:
        """The default KKT tolerance along a path, which is tighter where steps are cheap."""
        cells = self.design.n * self.design.p
        if cells <= SMALL or self.surface.loss is not self.loss or not self.loss.is_smooth:
            return 1e-7
        return min(1e-11 * cells, _PATH_TOLERANCE)

    def _shoot(self, branch: int, lams: Array, limits: PathLimits) -> SolutionPath:
        """Follow one branch, passing through the default grid where `lams` leave gaps."""
        shape, top = self.penalty.shapes[branch], self.lam_max[branch]
        route = fill_gaps(lams, top, self.log_step() * (1 if self.penalty.follows_path else 8))
        tol = self.controls.tol or self._path_tolerance
        # Far down the grid the tolerance follows lam, or small effects would drown in it.
        tols = np.maximum(tol * np.minimum(1e3 * route / top, 1.0), min(self.fitter.aim, tol))
        request = self.request(shape, route, tols * self.gradient_scale, self.origin)
        shapes = self.penalty.shapes if len(self._specs) == 1 else (shape,)
        request = request._replace(
            shapes=shapes, limits=limits, lead_in=int((route > lams[0]).sum())
        )
        fits = self._solve(self.surface, request)
        self.fitter.judge_path(fits, max(tol, _PATH_TOLERANCE) * self.gradient_scale)
        if len(route) > len(lams):
            fits = fits.select(np.isin(fits.lam, lams))
            fits.step = np.searchsorted(-lams, -fits.lam)
        return fits

    @cached_property
    def reduced(self) -> tuple[Block, Array, Callable[[Array], Array]] | None:
        """For a ridge on more columns than rows, an equivalent problem on few."""
        if not (self.is_ridge and self.n_penalized > self.design.n and self.box is None):
            return None
        return reduce_ridge(
            self.design.matrix.part(self.usable), self._specs[0]["ridge"][self.usable]
        )

    def _solve(self, surface: Surface, request: PathRequest) -> SolutionPath:
        if self.design.is_vast(self.loss.y) or self.reduced is None:
            return solve_path(*surface, request)
        data, ridge, restore = self.reduced
        specs, start = ParameterLayout(len(data)).specs(), np.zeros(len(data))
        specs["ridge"], start[: len(self.forced)] = ridge, self.null.coef[self.forced]
        fits = solve_path(as_matrix(data), self.loss, request._replace(specs=specs, start=start))
        fits.columns, fits.coef = self.usable, restore(fits.coef)
        fits.kept = (fits.coef != 0) | (self.weights[self.usable] == 0)
        return fits

    def solve_near(self, fit: Solution, lam: float) -> Solution:
        """Solve at `lam` to full accuracy, starting from `fit`."""
        tol = self.controls.tol
        tols = np.array([(tol or self.fitter.aim) * self.gradient_scale])
        request = self.request(fit.shape, np.array([lam]), tols, fit.coef)._replace(resume=True)
        fit = self._solve(self.exact_surface, request).fit(0, self.design.p)
        self.fitter.judge(fit, (tol or REQUIRED) * self.gradient_scale)
        return fit

    def slopes(self, fit: Solution, columns: Array) -> Array:
        """Return the penalty's slope at these non-zero coefficients of `fit`."""
        if not fit.lam > 0:
            return np.zeros(len(columns))
        sizes = self.design.layout.norms(fit.coef)[columns]
        specs = self.specs_at(fit.shape, fit.lam)[columns]
        return slopes(specs, self.penalty.form(fit.shape), fit.lam, sizes)

    def shrinkage(self, fit: Solution, columns: Array) -> Array:
        """Return the ridge that has the penalty's slope at these columns of `fit`."""
        norms = self.design.layout.norms(fit.coef)[columns]
        return self.slopes(fit, columns) / np.where(norms > 0, norms, 1.0)

    def finish(self, fit: Solution) -> Solution:
        """Refine a fit of the path, remove collinear columns from it, and look for separation."""
        fit, aliased = self.solve_near(fit, fit.lam), []
        unique = self.has_ridge and fit.lam > 0
        for _ in range(0 if unique or self.design.is_vast(fit.support) else 5):
            dropped = drop_collinear(self.fitter, fit, self.slopes, self.weights, self.box)
            if not dropped:
                break
            aliased += dropped
            fit = self.solve_near(fit, fit.lam)
        plain = self.exact_surface.loss is self.loss and self.loss.is_smooth
        if plain and not unique and self.box is None:
            polish(self.fitter, fit, self.slopes)
        fit.aliased = np.array(sorted(set(aliased) - set(fit.support)), int)
        fit.separated = self.separated(fit)
        return fit

    def separated(self, fit: Solution) -> Array:
        """Return the columns of `fit` that no penalty keeps from running to infinity."""
        kept = fit.inside(self.box)
        return self.fitter.diverging(fit, kept[self.slopes(fit, kept) == 0])
