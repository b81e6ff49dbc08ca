"""The covariance `A M A'` of the kept coefficients.

Everything is worked out for the mean loss in standardized coordinates, where
the matrices are well scaled, and mapped to the data's own scale at the end.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from penreg._limits import check_dense
from penreg._typing import Array
from penreg.fitting.pilot import Pilot
from penreg.fitting.procedure import Procedure
from penreg.inference.thin import Repair, Support
from penreg.matrices.base import Block
from penreg.solvers.linear import independent, reduce_ridge, square_root
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution

COV_TYPES = ("sandwich", "nonrobust", "fan_li", "HC0", "HC1", "HC3", "cluster")
MODEL_BASED = ("nonrobust", "fan_li")
_CANCELLED = 0.65  # of a one-way error: a two-way one below this is chance, not precision
_VANISHED = 1e-60  # the root of an information that separation has all but underflowed


class Covariance(NamedTuple):
    """`root.T @ root` is the covariance of the kept columns; never formed, as it may be huge."""

    root: Array
    #: Why `root` is NaN, if it is.
    failure: str | None = None
    #: The kind that was used, which for Firth's estimates need not be the one asked for.
    cov_type: str = "sandwich"
    #: What the sandwich took as independent, if not the rows or clusters: "trials" or "strata".
    units: str | None = None
    #: What was done where the sandwich had too little to go on.
    repair: Repair = Repair()
    #: The rows vary more than the family allows, so they are not their trials.
    overdispersed: bool = False
    #: Columns whose two-way errors were raised to the larger of their one-way errors.
    to_one_way: Array = np.empty(0, int)


def dispersion_of(problem: PenalizedProblem, eta: Array, size: float) -> float:
    """Return the dispersion of model-based errors."""
    if problem.scale is not None:
        return problem.scale
    return problem.loss.dispersion(eta, size) if problem.loss.needs_dispersion else 1.0


def _plausible_dispersion(pilot: Pilot, eta: Array, size: float) -> float:
    """Return 1, or the estimate where the data reject the family's own variance."""
    loss = pilot.fitter.loss
    found = loss.plausible_dispersion(eta, size)
    if found > 1 and loss.sample_size > loss.nobs:  # shrinkage alone can make a table misfit
        return loss.plausible_dispersion(pilot.eta, pilot.fit.size)
    return found


def covariance(
    procedure: Procedure, cov_type: str, clusters: Array | None, size: float, cautious: bool = False
) -> Covariance:
    """Estimate the covariance. `clusters` are codes from 0, in the sample's order of rows.

    `size` is the fit's degrees of freedom. With `cautious`, the default sandwich allows for
    leverage in every model, and among clusters.
    """
    one_way = partial(_one_way, procedure, size=size, cautious=cautious)
    problem, fit, found = procedure.problem, procedure.choice.fit, one_way(cov_type, clusters)
    kept, estimated = problem.design.layout.kept(fit), problem.estimated(fit)
    if clusters is not None and (crossed := procedure.options.crossed) is not None:
        both = one_way(
            "cluster" if cov_type == "sandwich" else cov_type, crossing(clusters, crossed)
        )
        found = _two_way(found, one_way(cov_type, crossed), both, estimated)
    if len(estimated) == len(kept):
        return found
    root = np.zeros((len(found.root), len(kept)))  # what sits on a bound counts as known
    root[:, np.isin(kept, estimated)] = found.root
    return found._replace(root=root)


def crossing(first: Array, second: Array) -> Array:
    """Return a code from 0 for each pair of labels that occurs."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _two_way(first: Covariance, second: Covariance, both: Covariance, kept: Array) -> Covariance:
    """Add two covariances and take away what they share, as Cameron, Gelbach and Miller do."""
    root = np.vstack([first.root, second.root])
    if not len(kept) or not np.isfinite(root).all():
        return first
    # Where the sum is the identity, what a difference has below zero is dropped in any units.
    units = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    root = np.asarray(np.linalg.qr(root / units, mode="r"))
    shared = both.root / units @ np.linalg.pinv(root, 1e-12)
    values, vectors = np.linalg.eigh(np.eye(len(root)) - shared.T @ shared)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))).T @ root * units
    own, *single = (np.linalg.norm(part, axis=0) for part in (root, first.root, second.root))
    floor = np.maximum(*single)
    short = own < _CANCELLED * floor
    repair = Repair(*map(np.union1d, first.repair, second.repair))
    if first.cov_type != "sandwich":
        too_small = np.union1d(repair.too_small, kept[short])
        return first._replace(root=root, repair=repair._replace(too_small=too_small))
    root = np.vstack([root, np.diag(np.sqrt(np.abs(floor**2 - own**2)))[short]])
    return first._replace(root=root, repair=repair, to_one_way=kept[short])


def _one_way(
    procedure: Procedure, cov_type: str, clusters: Array | None, size: float, cautious: bool
) -> Covariance:
    problem, fit = procedure.problem, procedure.choice.fit
    design, loss = problem.design, problem.loss
    kept, eta = problem.estimated(fit), problem.fitter.predict(fit.coef)
    dispersion = dispersion_of(problem, eta, size)
    unknown = Covariance(np.full((1, len(kept)), math.nan), None, cov_type)
    if not len(kept):
        return unknown
    size += loss.n_profiled
    # What the model's own variance is multiplied by, where it must stand in for the sandwich's.
    trusted = problem.scale is None and not loss.needs_dispersion
    spread = _plausible_dispersion(procedure.pilot, eta, size) if trusted else dispersion
    plain = clusters is None and not loss.is_sampled and spread == dispersion
    if fit.firth and cov_type == "sandwich" and plain:
        cov_type = "nonrobust"
    guarded = cov_type == "sandwich"
    if loss.nobs * loss.width - size < 1e-8 and (
        math.isnan(dispersion) or not (guarded or cov_type in MODEL_BASED)
    ):
        return unknown._replace(failure="the fit leaves no residual degrees of freedom")

    check_dense(len(kept), min(len(kept), design.n), "Their covariance", 12)
    others = _estimated_weights(problem, fit, kept) if cov_type != "fan_li" else None
    shrink = _added_curvature(problem, fit, kept, cov_type)
    data, shrink, back = _design(problem, kept, others, shrink)
    k = len(shrink)
    based = cov_type in MODEL_BASED
    information = loss.model_information(eta, data) if based else loss.information(eta, data)
    inverse = _inverse(information[:k, :k] + np.diag(shrink))
    if inverse is None or math.isnan(dispersion):
        return unknown._replace(failure="the kept columns' information matrix is singular")
    bread = inverse if others is None else _adaptive_bread(problem, fit, kept, information, inverse)

    units, repair = None, Repair()
    if based:
        root = square_root(information * dispersion / loss.total) @ bread.T
    else:
        labels = None if clusters is None else design.in_own_order(clusters)
        rows, own, blocks = loss.units(labels, spread <= 1) if guarded else (None, loss, labels)
        if rows is not None:
            eta, data = eta[rows], data[:, rows]
        units = "strata" if blocks is not labels else None if rows is None else "trials"
        corrected = cov_type == "HC3" or (guarded and (loss.corrects_small_samples or cautious))
        levered = corrected or (guarded and not loss.shift_invariant)
        # A wide ridge has no coefficients to judge one by one.
        contrasts = design.unrotate(kept, back(np.eye(k))) if k == len(kept) else None
        clustered = labels is not None and (loss.is_summed or not loss.is_independent(labels))
        kind = design.sample.support or Support
        support = kind(own, eta, data, shrink, contrasts, blocks, clustered, corrected)
        meat = support.meat(inverse if levered else None, dispersion)
        if cov_type == "HC1":
            meat *= (loss.nobs - (clusters is not None)) / (loss.nobs - size / loss.width)
        # Near separation the bread is huge, and rounding would leave the product indefinite.
        root = square_root(meat) @ bread.T
        if contrasts is not None:
            mended, repair = support.mend(root, inverse, spread, cautious)
            root = mended if guarded else root
            repair = repair._replace(too_small=kept[:0]) if guarded else repair.left_undone()
    root = back(np.asarray(np.linalg.qr(root, mode="r")))
    root = design.unstandardize(kept, root, shift=False)[1]
    overdispersed = trusted and spread > 1
    return Covariance(root, None, cov_type, units, repair.among(kept), overdispersed)


def _design(
    problem: PenalizedProblem, kept: Array, others: Array | None, shrink: Array
) -> tuple[Block, Array, Callable[[Array], Array]]:
    """Return columns fit for solving, their added curvature, and the map back to the kept ones."""
    design = problem.design
    if problem.has_ridge and len(kept) > design.n:
        return reduce_ridge(design.matrix.part(kept), shrink)
    if others is None and not shrink.any():
        basis = design.basis(kept)
        if len(basis.columns) == len(kept):
            return basis.data, shrink, basis.to_columns
    columns = kept if others is None else np.concatenate([kept, others])
    return design.matrix.part(columns), shrink, lambda coef: coef


def _inverse(matrix: Array) -> Array | None:
    """Invert a positive matrix; None if it is singular."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    if not (scale > _VANISHED).all() or not independent(matrix / scale / scale[:, None]).all():
        return None
    return np.linalg.inv(matrix / scale / scale[:, None]) / scale / scale[:, None]


def _added_curvature(problem: PenalizedProblem, fit: Solution, kept: Array, cov_type: str) -> Array:
    """Return what the penalty adds to the information: its convex part, or Fan and Li's ridge."""
    if not fit.lam > 0:
        return np.zeros(len(kept))
    if cov_type == "fan_li" and not fit.firth:
        return problem.shrinkage(fit, kept)
    return fit.lam * problem.specs(fit.shape)["ridge"][kept]


def _estimated_weights(problem: PenalizedProblem, fit: Solution, kept: Array) -> Array | None:
    """Return the dropped columns, if the penalty's weights came from their unpenalized fit."""
    if problem.initial_source != "mle" or problem.mle is None or problem.design.layout.is_grouped:
        return None
    if fit.firth or problem.box is not None:
        return None
    if not (fit.lam > 0 and problem.mle.converged and problem.is_continuous):
        return None
    return np.setdiff1d(problem.mle.support, kept)


def _adaptive_bread(
    problem: PenalizedProblem, fit: Solution, kept: Array, information: Array, inverse: Array
) -> Array:
    """Return Zhang and Lu's A, which lets the dropped columns' scores move the weights."""
    k, gamma = len(kept), 1.0 if math.isnan(fit.shape) else fit.shape
    units, size = problem.units[kept], np.abs(fit.coef[kept])
    penalized, stiffness = problem.weights[kept] > 0, np.zeros(k)
    level = (fit.lam * problem.weights[kept] * gamma * units ** (1 - gamma))[penalized]
    stiffness[penalized] = level / size[penalized] ** (gamma + 1)
    own, mixed, rest = information[:k, :k], information[:k, k:], information[k:, k:]
    gap = inverse - np.linalg.inv(own + np.diag(stiffness))
    spill = gap @ mixed @ np.linalg.pinv(rest - mixed.T @ inverse @ mixed, hermitian=True)
    return np.hstack([inverse - spill @ mixed.T @ inverse, spill])
