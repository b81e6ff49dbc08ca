"""Robust losses: functions of the residual that grow less than its square."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special

from penreg._compile import Entry
from penreg._typing import Array
from penreg.losses import data, robust_kernels
from penreg.losses.base import Deviance, Loss, PilotFit
from penreg.matrices.base import Block

_MAD_OF_NORMAL = float(special.ndtri(0.75))
#: The robust losses by the name that `PenalizedRLM` takes as `M`.
NORMS: dict[str, type["RobustLoss"]] = {}


def weighted_median(values: Array, weights: Array) -> float:
    """Return the median; halfway between two values where they split the weight evenly."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    middle = np.searchsorted(reached, 0.5 * reached[-1] * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[middle]].mean())


@dataclass(eq=False, kw_only=True)
class RobustLoss(Loss):
    """A convex loss that is `r**2 / 2` for residuals well inside a band of `tuning * scale`.

    A subclass needs only a `label` and a `kernel`, which finds the band in `settings.shape`.
    """

    tuning: float | None = 1.345
    #: None until it is estimated.
    scale: float | None = None
    #: The scale came out as zero, and a tiny one stands in.
    exact: bool = False

    #: The name to print; in lower case, the name to choose it by.
    label: ClassVar[str]
    kernel: ClassVar[Entry]

    def __init_subclass__(cls) -> None:
        NORMS[cls.label.lower()] = cls

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return (self.kernel,)

    def _pack(self) -> data.LossData:
        settings: dict[str, Any] = {"shape": self._band, "scale": self.noise_level, "robust": True}
        return data.pack(self.y, self.weights, self.offset, absolute=not self.is_smooth, **settings)

    @property
    def noise_level(self) -> float:
        """The robust scale."""
        assert self.scale is not None
        return self.scale

    @property
    def _band(self) -> float:
        return (self.tuning or 1.0) * self.noise_level

    @property
    def is_of_residuals(self) -> bool:
        """True."""
        return True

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

    def doubts(self) -> list[str]:
        """Name a scale of zero."""
        return ["zero scale"] * self.exact

    def with_scale(self, scale: float | str) -> tuple[Self, float | str | None]:
        """Take `scale` as the robust scale."""
        return replace(self, scale=float(scale)), None

    def with_nuisance(self, pilot: Callable[[Loss], PilotFit]) -> Self:
        """Estimate the scale from the residuals of a LAD pilot."""
        spread = self._spread()
        lad = replace(LADLoss(**self.__getstate__()), tuning=None, scale=spread)
        for _ in range(2):  # the first scale sets LAD's tolerances, so it must be about right
            scale = lad.residual_scale(*pilot(lad)[:2])
            if not 0 < scale < 1e-3 * spread:
                break
            lad = replace(lad, scale=scale)
        return replace(self, scale=scale or 1e-6 * spread, exact=scale == 0)

    def _spread(self) -> float:
        """Return a positive measure of the response's spread, from which to start."""
        distance = np.abs(self.residuals(np.full(len(self.y), self.start())))
        moved = distance > 0
        if not moved.any():
            return 1.0
        return weighted_median(distance[moved], self.weights[moved]) / _MAD_OF_NORMAL

    def curvature(self, eta: Array) -> Array:
        """Return each row's share of the Hessian."""
        self.data.settings["softness"] = 0.0
        self.evaluate(eta)
        return self.data.rows[data.CURVATURE].copy()

    def working_weights(self, eta: Array) -> Array:
        """Return the mean curvature for every row, since the rows' own are erratic."""
        return max(float(self.curvature(eta).sum()), 1e-3) * self.shares

    def model_information(self, eta: Array, columns: Block) -> Array:
        """Return the columns' Gram matrix times the mean curvature."""
        return self.curvature(eta).sum() * self.gram(columns)

    def majorize(self, eta: Array) -> tuple[Array, Array]:
        """Return those of iterated least squares, whose quadratic lies above the loss."""
        score, residuals = self.evaluate(eta)[1], self.residuals(eta)
        return score, np.divide(-score, residuals, out=self.shares.copy(), where=residuals != 0)

    def dispersion(self, eta: Array, size: float) -> float:
        """Return E[psi^2] / E[psi'], with Huber's corrections for a small sample."""
        slope = float(self.curvature(eta).sum())
        if slope == 0 or self.nobs <= size:
            return math.nan
        correction = 1 + size / self.nobs * (1 - slope) / slope
        variance = float((self.evaluate(eta)[1] ** 2 / self.shares).sum())
        return correction**2 * variance * self.nobs / (self.nobs - size) / slope

    def deviance(self, scale: float | None) -> Deviance:
        """Return `2 loss / s^2`."""
        return Deviance(2 * self.nobs / self.noise_level**2, False, 0.0)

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


class HuberLoss(RobustLoss):
    """Half the square inside the band, and linear beyond it."""

    label, kernel = "Huber", robust_kernels.huber


class LADLoss(RobustLoss):
    """`scale * abs(r)`. It has no `tuning`, and its kernel serves the method of multipliers."""

    label, kernel, tuning = "LAD", robust_kernels.huber, None

    @property
    def is_smooth(self) -> bool:
        """False."""
        return False

    def _is_zero(self, residuals: Array) -> Array:
        return np.abs(residuals) <= 1e-8 * self.noise_level + 1e-13 * np.abs(self.y)

    def evaluate(self, eta: Array, keep: int = 0) -> tuple[float, Array]:
        """Return the mean loss and its derivative, which is 0 at a residual of zero."""
        residuals, weights = self.residuals(eta), self.noise_level * self.shares
        signs = np.where(self._is_zero(residuals), 0.0, np.sign(residuals))
        return float(weights @ np.abs(residuals)), -weights * signs

    def values(self, etas: Array) -> Array:
        """Return the mean loss at each row of `etas`."""
        return np.abs(self.residuals(etas)) @ (self.noise_level * self.shares)

    def subgradient(self, eta: Array, free: Callable[[], Array]) -> Array:
        """Return a derivative that is orthogonal to the columns `free` gives, fitted at `eta`."""
        score, exact = self.evaluate(eta)[1], self._is_zero(self.residuals(eta))
        if exact.any() and len(columns := free()):
            shares = self.shares[exact]
            part, target = columns[:, exact] * shares, -(columns @ score) / self.noise_level
            signs = np.linalg.lstsq(part, target, rcond=None)[0]
            if np.abs(signs).max() > 1 + 1e-9:
                signs = optimize.lsq_linear(part, target, (-1, 1), tol=1e-14).x
            score[exact] = self.noise_level * shares * signs
        return score

    def curvature(self, eta: Array) -> Array:
        """Return each row's share of Powell's kernel estimate of the Hessian."""
        # A weighted absolute residual is that of a row scaled by its weight, as in R's quantreg.
        stretch = self.shares * len(eta)
        residuals = stretch * self.residuals(eta)
        width = max(_powell_bandwidth(residuals), 1e-8 * self.noise_level)
        density = np.exp(-0.5 * (residuals / width) ** 2) / (width * math.sqrt(2 * math.pi))
        return self.shares * 2 * self.noise_level * stretch * density

    def majorize(self, eta: Array) -> tuple[Array, Array]:
        """Return those of Fan and Li's iterated least squares."""
        distance, scale = np.abs(residuals := self.residuals(eta)), self.noise_level
        cushion = np.quantile(distance, min(2 / math.sqrt(len(distance)), 1.0))
        weights = self.shares * scale / (max(cushion, 1e-6 * scale) + distance)
        return -weights * residuals, weights

    def sandwich_scores(self, eta: Array) -> Array:
        """Return the derivative, in which a row that is fitted exactly counts with full size."""
        score = self.evaluate(eta)[1]
        return np.where(score == 0, -self.noise_level * self.shares, score)

    def dispersion(self, eta: Array, size: float) -> float:
        """Return E[psi^2] / E[psi']."""
        return self.noise_level**2 / float(self.curvature(eta).sum())

    def deviance(self, scale: float | None) -> Deviance:
        """Return `2n log(mean abs(r))`; but beside an exact fit, that would see only outliers."""
        if self.exact:
            return super().deviance(scale)
        return Deviance(2 * self.nobs, True, -2 * self.nobs * math.log(self.noise_level))

    def residual_scale(self, eta: Array, size: int) -> float:
        """Return the normalized MAD of the non-zero residuals of a fit of `size` columns.

        Such a fit has `size` zeros by construction. If most of the other rows
        are fitted exactly too, the scale is zero.
        """
        residuals = self.residuals(eta)
        missed = ~self._is_zero(residuals)
        if 2 * missed.sum() < max(len(missed) - size, 1):
            return 0.0
        return weighted_median(np.abs(residuals[missed]), self.weights[missed]) / _MAD_OF_NORMAL


def _powell_bandwidth(residuals: Array) -> float:
    """Return Hall and Sheather's bandwidth at the median, on the residuals' scale."""
    width = (special.ndtri(0.975) ** 2 * 1.5 / (2 * math.pi) / len(residuals)) ** (1 / 3)
    while width > 0.5:
        width /= 2
    lower, upper = np.quantile(residuals, [0.25, 0.75])
    spread = min(float(np.std(residuals, ddof=1)), (upper - lower) / 1.34)
    return float(2 * special.ndtri(0.5 + width) * spread)
