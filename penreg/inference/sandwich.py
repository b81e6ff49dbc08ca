"""The covariance `A M A'` of the kept coefficients.

Everything is worked out for the mean loss in standardized coordinates, where
the matrices are well scaled, and mapped to the data's own scale at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.robust import RobustLoss
from penreg.solvers.linear import independent, reduce_ridge, square_root
from penreg.solvers.path import Fit
from penreg.tuning.criteria import effective_size
from penreg.tuning.task import Task

COV_TYPES = ("sandwich", "nonrobust", "fan_li", "HC0", "HC1", "HC3", "cluster")
MODEL_BASED = ("nonrobust", "fan_li")
_VANISHED = 1e-60  # the root of an information that separation has all but underflowed


class Covariance(NamedTuple):
    """`root.T @ root` is the covariance of the kept columns; never formed, as it may be huge."""

    root: Array
    dispersion: float
    #: Why `root` is NaN, if it is.
    failure: str | None = None


def dispersion_of(task: Task, eta: Array, size: float) -> float:
    """Return the dispersion of model-based errors."""
    if task.scale is not None:
        return task.scale
    return task.loss.dispersion(eta, size) if task.loss.needs_dispersion else 1.0


def covariance(task: Task, fit: Fit, cov_type: str, clusters: Array | None) -> Covariance:
    """Estimate the covariance. `clusters` are codes from 0, in the sample's order of rows."""
    problem, loss = task.problem, task.loss
    kept, eta = problem.kept(fit.coef), task.engine.predict(fit.coef)
    size = effective_size(task, fit, whole_penalty=False)
    dispersion = dispersion_of(task, eta, size)
    unknown = np.full((1, len(kept)), math.nan)
    if not len(kept):
        return Covariance(unknown, dispersion)
    if loss.nobs - size < 1e-8 and (math.isnan(dispersion) or cov_type not in MODEL_BASED):
        return Covariance(unknown, dispersion, "the fit leaves no residual degrees of freedom")

    others = _estimated_weights(task, fit, kept) if cov_type != "fan_li" else None
    data = problem.front(kept if others is None else np.concatenate([kept, others]))
    shrink, k, restore = _added_curvature(task, fit, kept, cov_type), len(kept), None
    if task.has_ridge and k > problem.n:
        data, shrink, restore = reduce_ridge(data, shrink)
        k = len(data)
    if isinstance(loss, RobustLoss) and cov_type in MODEL_BASED:
        information = loss.curvature(eta).sum() * loss.gram(data)
    else:
        information = loss.information(eta, data)
    inverse = _inverse(information[:k, :k] + np.diag(shrink))
    if inverse is None or math.isnan(dispersion):
        return Covariance(unknown, dispersion, "the kept columns' information matrix is singular")
    bread = inverse if others is None else _adaptive_bread(task, fit, kept, information, inverse)

    if cov_type in MODEL_BASED:
        meat = information * dispersion / loss.total
    elif clusters is not None:
        meat = _cluster_meat(loss, eta, data, problem.in_own_order(clusters))
    else:
        corrected = cov_type == "HC3" or (cov_type == "sandwich" and loss.corrects_small_samples)
        guarded = corrected or (cov_type == "sandwich" and not loss.shift_invariant)
        meat = _row_meat(loss, eta, data, inverse if guarded else None, corrected, dispersion)
    if cov_type == "HC1":
        meat *= (loss.nobs - (clusters is not None)) / (loss.nobs - size)
    # Near separation the bread is huge, and rounding would leave the whole product indefinite.
    root = np.asarray(np.linalg.qr(square_root(meat) @ bread.T, mode="r"))
    root = root if restore is None else restore(root)
    return Covariance(problem.unstandardize(kept, root, shift=False)[1], dispersion)


def _inverse(matrix: Array) -> Array | None:
    """Invert a positive matrix; None if it is singular."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    if not (scale > _VANISHED).all() or not independent(matrix / scale / scale[:, None]).all():
        return None
    return np.linalg.inv(matrix / scale / scale[:, None]) / scale / scale[:, None]


def _added_curvature(task: Task, fit: Fit, kept: Array, cov_type: str) -> Array:
    """Return what the penalty adds to the information: its convex part, or Fan and Li's ridge."""
    if not fit.lam > 0:
        return np.zeros(len(kept))
    if cov_type == "fan_li":
        return task.slopes(fit, kept) / task.problem.sizes(fit.coef)[kept]
    return fit.lam * task.rules(fit.shape)["ridge"][kept]


def _estimated_weights(task: Task, fit: Fit, kept: Array) -> Array | None:
    """Return the dropped columns, if the penalty's weights came from their unpenalized fit."""
    if task.initial_source != "mle" or task.mle is None or task.problem.layout["size"].max() > 1:
        return None
    if not (fit.lam > 0 and task.mle.converged):
        return None
    return np.setdiff1d(np.flatnonzero(task.mle.coef), kept)


def _adaptive_bread(task: Task, fit: Fit, kept: Array, information: Array, inverse: Array) -> Array:
    """Return Zhang and Lu's A, which lets the dropped columns' scores move the weights."""
    k, gamma = len(kept), 1.0 if math.isnan(fit.shape) else fit.shape
    units, size = task.problem.units(task.controls.standardize)[kept], np.abs(fit.coef[kept])
    penalized, stiffness = task.weights[kept] > 0, np.zeros(k)
    level = (fit.lam * task.weights[kept] * gamma * units ** (1 - gamma))[penalized]
    stiffness[penalized] = level / size[penalized] ** (gamma + 1)
    own, mixed, rest = information[:k, :k], information[:k, k:], information[k:, k:]
    gap = inverse - np.linalg.inv(own + np.diag(stiffness))
    spill = gap @ mixed @ np.linalg.pinv(rest - mixed.T @ inverse @ mixed, hermitian=True)
    return np.hstack([inverse - spill @ mixed.T @ inverse, spill])


def _row_meat(
    loss: Loss, eta: Array, data: Array, inverse: Array | None, corrected: bool, dispersion: float
) -> Array:
    """Sum the squared scores of all observations. Leverages come from the `inverse`, if given."""
    meat = np.zeros((len(data),) * 2)
    counts = np.broadcast_to(1.0, len(eta)) if loss.counts is None else loss.counts
    curvature = None if inverse is None else loss.curvature(eta)
    for rows, scores in loss.row_scores(eta, data):
        if loss.counts is not None:
            scores /= np.sqrt(counts[rows])
        if inverse is not None and curvature is not None:
            kept, weight = data[: len(inverse), rows], curvature[rows]
            left = 1 - np.einsum("ji,ji->i", inverse @ kept, kept) * weight / counts[rows]
            # A row that fits itself has no residual to go by; LAD's scores need none.
            exact = (left < 1e-8) & loss.is_smooth
            if corrected:
                scores /= np.where(exact, 1.0, left)
            scores[:, exact] = data[:, rows][:, exact] * np.sqrt(
                weight[exact] * dispersion / loss.total
            )
        meat += scores @ scores.T
    return meat


def _cluster_meat(loss: Loss, eta: Array, data: Array, clusters: Array) -> Array:
    """Sum the squared totals of each cluster's scores."""
    count = int(clusters.max()) + 1
    totals = np.zeros((len(data), count))
    for rows, scores in loss.row_scores(eta, data):
        present, codes = np.unique(clusters[rows], return_inverse=True)
        for total, score in zip(totals, scores, strict=True):
            total[present] += np.bincount(codes, score)
    return totals @ totals.T * (count / (count - 1) if loss.corrects_small_samples else 1.0)
