"""A standardized problem with its loss: unpenalized fits, and checks of any fit."""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.glm import GLMLoss
from penreg.matrices.base import Block, Matrix
from penreg.matrices.choice import as_matrix
from penreg.matrices.dense import DenseMatrix
from penreg.matrices.sparse import SparseMatrix
from penreg.penalties.base import Form
from penreg.solvers.compiled.state import CONVERGED, UNCONVERGED
from penreg.solvers.layout import ParameterLayout, widened
from penreg.solvers.linear import nearest
from penreg.solvers.path import MAX_STEPS, PathRequest, solve_path
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.standardized import StandardizedDesign

#: A returned fit must meet the first KKT tolerance, and goes on to the second if it can.
REQUIRED, AIM = 1e-8, 1e-12
# An unconverged fit may be stuck so near the edge of its link's domain that rounding would cross
# it. It is moved this share of the way to the start, which lies well inside.
_RETREAT = 1e-11
_ROUGH = 1e-5  # a KKT tolerance at which the loss has its digits, though not each coefficient
_TINY = 2500  # elements of a design, whose path costs less than factoring its Gram matrix
_SAMPLE_ROWS = 500  # for each column: enough for a Hessian good to a tenth


class Surface(NamedTuple):
    """What the driver descends on: the data, or a smaller stand-in with the same coefficients."""

    matrix: Matrix
    loss: Loss


def quadratic_surface(hessian: Array, gradient: Array, value: float) -> Surface:
    """Write `value + gradient @ b + b @ hessian @ b / 2` as least squares on at most p rows."""
    root, pivots, rank, _ = lapack.dpstrf(hessian, lower=True)
    root, pivots = np.tril(root[:, :rank]), pivots - 1
    target = linalg.solve_triangular(root[:rank], -gradient[pivots[:rank]], lower=True)
    data = np.empty(root.shape)
    data[pivots] = math.sqrt(rank) * root
    loss = GLMLoss(y=math.sqrt(rank) * target, weights=np.ones(rank))
    loss.data.settings["constant"] = value - 0.5 * target @ target
    return Surface(DenseMatrix(data), loss)


def solve_free(
    data: Block, loss: Loss, start: Array, tol: float, steps: int = MAX_STEPS
) -> Solution:
    """Fit all columns of `data` without a penalty."""
    specs = ParameterLayout(len(data)).specs()
    request = PathRequest(specs, Form(), np.zeros(1), np.array([tol]), start, max_steps=steps)
    return solve_path(as_matrix(data), loss, request).fit(0, len(data))


def _descend_by_sample(data: Block, loss: Loss, start: Array, tol: float) -> Solution | None:
    """Do the same on very tall data, with the start and the Hessian from a sample of the rows.

    The gradient is that of all rows, so a fit that is returned is as good as any.
    """
    k, n = data.shape
    if (stride := n // (_SAMPLE_ROWS * k)) < 8 or loss.width > 1:
        return None
    part, sample = np.ascontiguousarray(data[:, ::stride]), loss.take(np.arange(0, n, stride))
    if sample.defect():
        return None
    coef, last = solve_free(part, sample, start, 100 * tol).coef, math.inf
    with np.errstate(all="ignore"):
        root, failed = lapack.dpotrf(sample.hessian(coef @ part, part))
        while not failed:
            value, score = loss.evaluate(coef @ data)
            gradient = data @ score
            violation = float(np.abs(gradient).max())
            if not (math.isfinite(value) and violation < 0.5 * last):
                break  # the sample is unlike the whole, as where it lacks a rare level
            if violation <= tol:
                return Solution(coef, value, violation)
            coef, last = coef - lapack.dpotrs(root, gradient)[0], violation
    return None


class UnpenalizedFitter:
    """A design, and its loss with any nuisance value (alpha, robust scale) fixed."""

    def __init__(self, design: StandardizedDesign, loss: Loss) -> None:
        self.design, self.loss = design, loss
        self.raw = Surface(design.matrix, loss)
        self._mles: dict[bytes, Solution] = {}
        self.start = np.zeros(design.p)
        constants = design.layout.constants
        level = np.atleast_1d(loss.start()) if len(constants) else np.zeros(loss.width)
        self.start[constants] = np.linalg.solve(loss.contrasts.T, level)[: len(constants)]
        self.start_eta = np.repeat(level, len(loss.y))
        self.start_loss, self.start_score = loss.evaluate(self.start_eta)
        #: The natural size of a gradient.
        self.reference = loss.score_size(self.start_eta, self.start_score) or 1.0

    @cached_property
    def surface(self) -> Surface:
        """The fastest surface: tall least squares needs the data only through their Gram matrix."""
        design = self.design
        tall = design.n >= 2 * design.p and design.n * design.p > _TINY and design.p <= 1000
        if not (self.loss.is_quadratic and tall):
            return self.raw
        value, score = self.loss.evaluate(0 * self.start_eta)
        surface = quadratic_surface(design.gram, design.matrix.correlate(score), value)
        # A nearly perfect fit would lose its residual sum of squares to cancellation.
        return surface if surface.loss.data.settings["constant"][0] > 1e-6 * value else self.raw

    def predict(self, coef: Array) -> Array:
        """Return the linear predictor."""
        return self.design.matrix.predict(coef)

    def mle(self, columns: Array) -> Solution:
        """Return `unpenalized(columns)`, which the pilot and the tuning rule share."""
        key = columns.tobytes()
        if key not in self._mles:
            self._mles[key] = self.unpenalized(columns)
        return self._mles[key]

    def rough(self, columns: Array) -> Solution:
        """Fit a vast number of columns without a penalty, and take them to be independent."""
        coef, tol = np.zeros(self.design.p), _ROUGH * self.reference
        fit = solve_free(self.design.matrix.part(columns), self.loss, self.start[columns], tol)
        coef[columns] = fit.coef
        fit.coef, fit.free = coef, columns
        fit.separated = self.diverging(fit, columns)
        return fit

    def least_loss(self, columns: Array) -> float:
        """Return the lowest loss that `columns` can reach, or 0 if it was not found.

        That needs no rank and no check for separation, which are half of the work of `mle`.
        """
        if columns.tobytes() in self._mles or not self.loss.is_smooth:
            fit = self.mle(columns)
            return fit.loss if fit.converged else 0.0
        data, start = self.design.matrix.part(columns), self.start[columns]
        tol = 1e-6 * self.reference  # the loss errs by the square of this
        found = _descend_by_sample(data, self.loss, start, tol)
        fit = solve_free(data, self.loss, start, tol) if found is None else found
        return fit.loss if fit.violation <= tol else 0.0

    def unpenalized(
        self,
        columns: Array,
        start: Array | None = None,
        max_steps: int | None = None,
        tol: float | None = None,
    ) -> Solution:
        """Fit `columns` without a penalty, leaving out those that earlier ones span."""
        columns = columns[np.argsort(~self.design.layout.is_constant(columns), kind="stable")]
        basis, coef = self.design.basis(columns), np.zeros(self.design.p)
        kept, data = basis.columns, basis.data
        if not len(kept):
            return Solution(coef, self.loss.value(0 * self.start_eta), aliased=columns)
        first = basis.from_columns((self.start if start is None else start)[kept])
        reference = self.reference
        if not math.isfinite(self.start_loss):
            first, reference = self._feasible_start(data)
        # Ill-conditioned columns magnify the last digits, so least squares goes on to rounding.
        aim = tol or (1e-17 if basis.back is not None and self.loss.is_quadratic else self.aim)
        fit = solve_free(data, self.loss, first, aim * reference, max_steps or MAX_STEPS)
        coef[kept] = basis.to_columns(fit.coef)
        fit.coef, fit.free, fit.aliased = coef, kept, columns[~np.isin(columns, kept)]
        self.judge(fit, (tol or REQUIRED) * reference)
        fit.separated = self.diverging(fit, kept)
        return fit

    def bounded(
        self, columns: Array, box: Array, max_steps: int | None = None, tol: float | None = None
    ) -> Solution:
        """Fit `columns` without a penalty, within bounds."""
        design, loose = self.design, columns[np.isinf(box[:, columns]).all(axis=0)]
        loose = loose[np.argsort(~design.layout.is_constant(loose), kind="stable")]
        aliased = np.setdiff1d(loose, design.basis(loose).columns) if len(loose) else loose
        specs, used = ParameterLayout(design.p).specs(box), np.setdiff1d(columns, aliased)
        specs["weight"], start = math.inf, np.zeros(design.p)
        specs["weight"][used], start[used] = 0.0, np.clip(self.start, *box)[used]
        tols, steps = np.array([(tol or self.aim) * self.reference]), max_steps or MAX_STEPS
        request = PathRequest(specs, Form(), np.zeros(1), tols, start, max_steps=steps)
        fit = solve_path(*self.raw, request).fit(0, design.p)
        self.judge(fit, (tol or REQUIRED) * self.reference)
        fit.aliased, fit.separated = aliased, self.diverging(fit, fit.inside(box))
        return fit

    @property
    def aim(self) -> float:
        """The relative KKT residual that a returned fit aims at."""
        return AIM if self.loss.is_smooth else 100 * AIM

    def judge(self, fit: Solution, required: float) -> None:
        """Set the status of a fit that aimed beyond the `required` KKT residual."""
        if fit.violation <= required and self.loss.is_smooth:
            fit.status = CONVERGED
        elif not fit.violation <= 1e3 * required:  # no rounding explains this much
            fit.status = UNCONVERGED
        if fit.status == UNCONVERGED:
            fit.coef += _RETREAT * (self.start - fit.coef)

    def judge_path(self, fits: SolutionPath, required: float) -> None:
        """Do the same for a path, where the driver's allowance for rounding may have been wide."""
        if self.loss.is_smooth:
            fits.status[(fits.status == CONVERGED) & ~(fits.violation <= required)] = UNCONVERGED
        if (stuck := fits.status == UNCONVERGED).any():
            fits.coef[stuck] += _RETREAT * (self.start[fits.columns] - fits.coef[stuck])

    def _feasible_start(self, data: Block) -> tuple[Array, float]:
        """Mimic an intercept where zero is outside the link's domain."""
        first = nearest(data, np.full(data.shape[1], self.loss.start()))
        value, score = self.loss.evaluate(first @ data)
        if not math.isfinite(value):
            raise ValueError(NO_START)
        return first, self.loss.score_size(first @ data, score) or 1.0

    def diverging(self, fit: Solution, free: Array) -> Array:
        """Return those of the unshrunk columns `free` whose estimates run to infinity.

        Along such a direction the curvature vanishes, and Newton's step stays
        long although the gradient is tiny.
        """
        level, layout = self.loss.separation_level, self.design.layout
        if not level or layout.is_constant(free).all():
            return free[:0]
        eta = self.predict(fit.coef)
        if (
            self.design.is_vast(free) and layout.width == 1
        ):  # each column by itself, as where a rare level has no events
            part = cast(SparseMatrix, self.design.matrix.part(free))
            score, curvature = self.loss.evaluate(eta)[1], self.loss.curvature(eta)
            pull, held, usual = part.sums_at_entries(score, curvature, self.loss.weights)
            faded = held < 1e-5 * usual * curvature.sum() / self.loss.weights.sum()
            return free[faded | (np.abs(pull) > 0.5 * held)]
        basis = self.design.basis(free)
        free, data = basis.columns, basis.data
        if layout.is_constant(free).all():
            return free[:0]
        if self.loss.shift_invariant:
            level *= self.loss.effective_nobs / self.loss.sample_size
        information = self.loss.information(eta, data)
        if not np.isfinite(information).all():  # the estimates have left the range of doubles
            return np.sort(layout.slopes(free))
        gram = self.design.gram_of(free) if basis.back is None else self.loss.gram(data)
        curvatures, directions = linalg.eigh(information, gram)
        flat = curvatures < level
        if fit.status == CONVERGED:
            steps = (
                directions.T @ (data @ self.loss.evaluate(eta)[1]) / np.maximum(curvatures, level)
            )
            for j in np.flatnonzero(~flat & (np.abs(steps) > 0.1 / math.sqrt(len(eta)))):
                flat[j] = np.abs(steps[j] * (directions[:, j] @ data)).max() > 0.2
        if not flat.any():
            return free[:0]
        share = np.linalg.norm(basis.to_columns(directions[:, flat].T), axis=0)
        share *= ~layout.is_constant(free)
        return widened(np.unique(free[share > 0.01 * share.max()] // layout.width), layout.width)


NO_START = (
    "The null model lies outside the domain of this link, so the fit has no start. "
    "Add an intercept, or use a link without bounds, such as log or logit."
)
