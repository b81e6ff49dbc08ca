"""Huber's loss and the absolute loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Deviance, Loss, chunks
from penreg.losses.robust_kernels import huber

_MAD_OF_NORMAL = float(special.ndtri(0.75))


def weighted_median(values: Array, weights: Array) -> float:
    """Return the median; halfway between two values where they split the weight evenly."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    middle = np.searchsorted(reached, 0.5 * reached[-1] * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[middle]].mean())


@dataclass(eq=False, kw_only=True)
class RobustLoss(Loss):
    """Huber's loss with threshold `tuning * scale`, or `scale * abs(r)` if `tuning` is None."""

    tuning: float | None = 1.345
    #: None until it is estimated.
    scale: float | None = None

    @property
    def _entries(self) -> tuple[Any, ...]:
        return (huber,)

    def _pack(self) -> data.LossData:
        kind = data.LAD if self.tuning is None else data.HUBER
        settings = {"shape": self._band, "scale": self._scale}
        return data.pack(kind, self.y, self.weights, self.offset, **settings)

    @property
    def _scale(self) -> float:
        assert self.scale is not None
        return self.scale

    @property
    def _band(self) -> float:
        return (self.tuning or 1.0) * self._scale

    @property
    def is_smooth(self) -> bool:
        """Whether this is Huber's loss."""
        return self.tuning is not None

    @property
    def needs_dispersion(self) -> bool:
        """True: the score's variance differs from the curvature."""
        return True

    @property
    def lacks_nuisance(self) -> bool:
        """Whether the scale is still open."""
        return self.scale is None

    def nuisance(self) -> dict[str, Any]:
        """Return the scale."""
        return {"scale": self.scale}

    def residuals(self, eta: Array) -> Array:
        """Return the response minus the fit."""
        return self.y - self.with_offset(eta)

    def _is_zero(self, residuals: Array) -> Array:
        return np.abs(residuals) <= 1e-8 * self._scale + 1e-13 * np.abs(self.y)

    def _influence(self, eta: Array) -> Array:
        residuals = self.residuals(eta)
        if self.is_smooth:
            return np.clip(residuals, -self._band, self._band)
        return np.where(self._is_zero(residuals), 0.0, self._scale * np.sign(residuals))

    def evaluate(self, eta: Array, keep: int = 0) -> tuple[float, Array]:
        """Return the mean loss and its derivative; for LAD, 0 at a residual of zero."""
        if self.is_smooth:
            return super().evaluate(eta, keep)
        share = self.weights / self.total
        value = self._scale * float(share @ np.abs(self.residuals(eta)))
        return value, -share * self._influence(eta)

    def subgradient(self, eta: Array, free: Array) -> Array:
        """Return a derivative of LAD that is orthogonal to the columns `free`, fitted at `eta`."""
        score, exact = self.evaluate(eta)[1], self._is_zero(self.residuals(eta))
        if exact.any() and len(free):
            limit = self._scale * self.weights[exact] / self.total
            part, target = free[:, exact] * limit / self._scale, -(free @ score) / self._scale
            signs = np.linalg.lstsq(part, target, rcond=None)[0]
            if np.abs(signs).max() > 1 + 1e-9:
                signs = optimize.lsq_linear(part, target, (-1, 1), tol=1e-14).x
            score[exact] = limit * signs
        return score

    def curvature(self, eta: Array) -> Array:
        """Return each row's share of the Hessian; for LAD, of Powell's kernel estimate."""
        residuals, share = self.residuals(eta), self.weights / self.total
        if self.is_smooth:
            return share * (np.abs(residuals) <= self._band)
        # A weighted absolute residual is that of a row scaled by its weight, as in R's quantreg.
        stretch = share * len(share)
        residuals = stretch * residuals
        width = max(_powell_bandwidth(residuals), 1e-8 * self._scale)
        density = np.exp(-0.5 * (residuals / width) ** 2) / (width * math.sqrt(2 * math.pi))
        return share * 2 * self._scale * stretch * density

    def working_weights(self, eta: Array) -> Array:
        """Return the mean curvature for every row, since the rows' own are erratic."""
        return max(float(self.curvature(eta).sum()), 1e-100) * self.shares

    def model_information(self, eta: Array, columns: Array) -> Array:
        """Return the columns' Gram matrix times the mean curvature."""
        return self.curvature(eta).sum() * self.gram(columns)

    def with_scale(self, scale: float | str) -> tuple[Self, float | str | None]:
        """Take `scale` as the robust scale."""
        return replace(self, scale=float(scale)), None

    def ridge_weights(self, eta: Array) -> Array:
        """Return the weights of Fan and Li's iterated least squares."""
        distance, share = np.abs(self.residuals(eta)), self.weights / self.total
        if self.is_smooth:
            return share * self._band / np.maximum(distance, self._band)
        cushion = np.quantile(distance, min(2 / math.sqrt(len(distance)), 1.0))
        return share * self._scale / (max(cushion, 1e-6 * self._scale) + distance)

    def row_scores(self, eta: Array, columns: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the rows' scores. A row that LAD fits exactly counts with full size."""
        influence = self._influence(eta)
        if not self.is_smooth:
            influence[influence == 0] = self._scale
        score = -influence * self.weights / self.total
        for rows in chunks(columns):
            yield rows, columns[:, rows] * score[rows]

    def dispersion(self, eta: Array, size: float) -> float:
        """Return E[psi^2] / E[psi'], with Huber's corrections for a small sample."""
        slope = float(self.curvature(eta).sum())
        if not self.is_smooth:
            return self._scale**2 / slope
        if slope == 0 or self.nobs <= size:
            return math.nan
        correction = 1 + size / self.nobs * (1 - slope) / slope
        variance = float(self.weights @ self._influence(eta) ** 2) / self.total
        return correction**2 * variance * self.nobs / (self.nobs - size) / slope

    def deviance(self, scale: float | None) -> Deviance:
        """Return `2 loss / s^2` for Huber, and `2n log(mean abs(r))` for LAD."""
        if self.is_smooth:
            return Deviance(2 * self.nobs / self._scale**2, False, 0.0)
        return Deviance(2 * self.nobs, True, -2 * self.nobs * math.log(self._scale))

    def spread(self) -> float:
        """Return a positive measure of the response's spread, from which to start."""
        distance = np.abs(self.residuals(np.full(len(self.y), self.start())))
        moved = distance > 0
        if not moved.any():
            return 1.0
        return weighted_median(distance[moved], self.weights[moved]) / _MAD_OF_NORMAL

    def residual_scale(self, eta: Array, size: int) -> float:
        """Return the normalized MAD of the non-zero residuals of a LAD fit of `size` columns.

        Such a fit has `size` zeros by construction. If most of the other rows
        are fitted exactly too, the scale is zero.
        """
        residuals = self.residuals(eta)
        missed = ~self._is_zero(residuals)
        if 2 * missed.sum() < max(len(missed) - size, 1):
            return 0.0
        return weighted_median(np.abs(residuals[missed]), self.weights[missed]) / _MAD_OF_NORMAL

    def centre(self) -> float:
        """Return the median response."""
        return weighted_median(self.y, self.weights)

    def start(self) -> float:
        """Return the median of the response less the offset."""
        return weighted_median(self.residuals(np.zeros(len(self.y))), self.weights)

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Refuse: a robust model names no distribution."""
        raise ValueError(
            'A robust model has no distribution to draw from. Use kind="residual" or "pairs".'
        )

    def as_lad(self) -> Self:
        """Return the absolute loss on the same rows, at a provisional scale."""
        return replace(self, tuning=None, scale=self.spread())


def _powell_bandwidth(residuals: Array) -> float:
    """Return Hall and Sheather's bandwidth at the median, on the residuals' scale."""
    width = (special.ndtri(0.975) ** 2 * 1.5 / (2 * math.pi) / len(residuals)) ** (1 / 3)
    while width > 0.5:
        width /= 2
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    spread = min(float(np.std(residuals, ddof=1)), (upper - lower) / 1.34)
    return float(2 * special.ndtri(0.5 + width) * spread)
