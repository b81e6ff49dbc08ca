"""Half the deviance of a generalized linear model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import optimize, special

from penreg._compile import Entry, entry
from penreg._typing import Array
from penreg.losses import data, glm_kernels
from penreg.losses.base import Deviance, Loss, Misfit, PilotFit, for_kernel
from penreg.losses.glm_response import GLMResponse
from penreg.losses.links import IDENTITY, Link
from penreg.matrices.base import Block, weighted_gram

_TWEEDIE_POWERS = {"gaussian": 0.0, "poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
_SPECIAL_KERNELS = {
    ("gaussian", "identity"): glm_kernels.squared,
    ("binomial", "logit"): glm_kernels.logistic,
    ("poisson", "log"): glm_kernels.log_poisson,
}
_GENERAL_KINDS = {"binomial": data.BINOMIAL, "negative_binomial": data.NEGATIVE_BINOMIAL}
ALPHA_RANGE = (1e-8, 1e6)
_MARGIN = 1e-9  # of the linear predictor, from the edge of its domain
_row_terms = entry(glm_kernels.row_terms)


@dataclass(eq=False, kw_only=True)
class GLMLoss(GLMResponse):
    """Half the deviance at dispersion 1."""

    link: Link = IDENTITY
    #: Tweedie's power, or the negative binomial's alpha (None until it is estimated).
    shape: float | None = None

    nuisance_follows_selection: ClassVar[bool] = True

    @cached_property
    def _entries(self) -> tuple[Entry, ...]:
        return (_SPECIAL_KERNELS.get((self.family, self.link.label), glm_kernels.any_family),)

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is known to be the expected one."""
        return self._entries[0] is not glm_kernels.any_family

    def _pack(self) -> data.LossData:
        settings: dict[str, Any] = {
            "link": self.link.code,
            "power": self.link.power,
            "shape": self._power,
        }
        settings |= {"family": _GENERAL_KINDS.get(self.family, data.TWEEDIE)} | self._walls()
        packed = data.pack(
            self.y, self.weights, self.offset, quadratic=self.is_quadratic, **settings
        )
        if self._entries[0] is glm_kernels.log_poisson:
            np.log(self.y, out=packed.rows[data.EXTRA], where=self.y > 0)
        if self.family == "binomial" and not self.is_binary:
            packed.settings["constant"] = -self.entropy @ packed.rows[data.WEIGHT]
        return packed

    def _walls(self) -> dict[str, Any]:
        """Return the settings that let an optimum lie on the edge of the link's domain."""
        link, binomial = self.link, self.family == "binomial"
        reachable = binomial or (self.family != "gaussian" and link.power > 0 and not self.y.all())
        if not (self.unbounded_link and reachable):
            return {}
        mean = np.array(self.shares @ self.y)
        margin = _MARGIN * (1.0 if binomial else float(link.apply(mean)))
        power = link.name == "power"
        walls = (margin, 1 - margin if binomial else math.inf) if power else (-math.inf, -margin)
        scale = link.slope(link.apply(mean)) ** 2 / max(float(self.variance(mean)), 1e-300)
        return {"walled": True, "walls": walls, "margin": margin, "scale": scale}

    def rows_on_edge(self, eta: Array) -> int:
        """Count the rows whose mean is as near the end of its range as the link lets it be."""
        settings, eta = self.data.settings[0], self.with_offset(eta)
        near = np.abs(eta[:, None] - settings["walls"]) < 2 * settings["margin"]
        return int(np.count_nonzero(near))

    @property
    def _power(self) -> float:
        return _TWEEDIE_POWERS.get(self.family, self.shape or 0.0)

    @property
    def needs_dispersion(self) -> bool:
        """Whether the family has a dispersion, or is a quasi family."""
        return self.has_dispersion or self.quasi

    @property
    def corrects_small_samples(self) -> bool:
        """True, as in R's sandwich package."""
        return True

    @property
    def has_units(self) -> bool:
        """Whether the response may be in any unit; least squares has curvature 1 in all."""
        return self.needs_dispersion and self.family != "binomial" and not self.is_quadratic

    @property
    def has_f_test(self) -> bool:
        """Whether the family is Gaussian."""
        return self.family == "gaussian"

    @property
    def unbounded_link(self) -> str | None:
        """The family's usual link, if this one bounds the linear predictor."""
        binomial, link = self.family == "binomial", self.link.name
        bounded = (link == "power" and not self.is_quadratic) or (
            binomial and link in ("log", "logc")
        )
        return ("logit" if binomial else "log") if bounded else None

    @property
    def has_firth(self) -> bool:
        """Whether estimates can be infinite in this family."""
        return (self.family != "gaussian" and self._power < 2) or self.family == "negative_binomial"

    @property
    def keeps_constants(self) -> bool:
        """Whether the family's log-likelihood has simple constants."""
        return self.is_quadratic or not self.has_dispersion

    @property
    def lacks_nuisance(self) -> bool:
        """Whether the negative binomial's alpha is still open."""
        return self.family == "negative_binomial" and self.shape is None

    def nuisance(self) -> dict[str, Any]:
        """Return alpha or the power."""
        return {"shape": self.shape}

    @property
    def is_quadratic(self) -> bool:
        """Whether this is least squares."""
        return self.family == "gaussian" and self.link == IDENTITY

    @property
    def saturates(self) -> bool:
        """Whether the observations are binary."""
        return self.is_binary or self.counts_trials

    @property
    def separation_level(self) -> float:
        """The fitted variance below which a mean has run to the edge of its range."""
        if self.family == "binomial":
            return 1e-8
        if self.family == "gaussian" or self.link.name != "log" or self.y.min() > 0:
            return 0.0
        smallest = self.y[self.y > 0].min(initial=self.y.max())
        return 1e-8 * smallest**2 / float(self.variance(np.array(smallest))) if smallest else 1e-8

    @property
    def outcome(self) -> str:
        """Binary for the binomial family, else numbers."""
        return "binary" if self.family == "binomial" else "numbers"

    @property
    def mean_link(self) -> Link:
        """The link."""
        return self.link

    def mean(self, eta: Array) -> Array:
        """Return the fitted means."""
        return self.link.inverse(self.with_offset(eta))

    def variance(self, mean: Array) -> Array:
        """Return the family's variance function."""
        if self.family == "binomial":
            return mean * (1.0 - mean)
        if self.family == "negative_binomial":
            return mean * (1.0 + self._power * mean)
        return mean**self._power

    def curvature(self, eta: Array, observed: bool = False) -> Array:
        """Return each row's share of the expected information, or of the observed one."""
        packed = self.data
        if self._entries[0] is not glm_kernels.any_family:
            self.evaluate(eta)
            return packed.rows[data.CURVATURE].copy()
        score, curvature = np.empty((2, len(eta)))
        eta = for_kernel(eta)
        _row_terms(
            packed.settings, packed.rows, eta, score, curvature, -np.inf if observed else np.inf
        )
        return curvature

    def hessian(self, eta: Array, columns: Block) -> Array:
        """Return the observed information."""
        return weighted_gram(columns, self.curvature(eta, observed=True))

    def unit_deviance(self, eta: Array) -> Array:
        """Return the deviance of one observation of unit precision, for each row."""
        out = np.empty(len(eta))
        glm_kernels.half_deviances(self.data.settings, self.data.rows, for_kernel(eta), out)
        return 2 * (out - self.entropy if self.family == "binomial" else out)

    def pearson(self, eta: Array) -> Array:
        """Return the Pearson residual of one observation of each row."""
        mean = self.mean(eta)
        spread = np.sqrt(np.maximum(self.variance(mean), 1e-300) / self.precision)
        return (self.y - mean) / spread

    def dispersion(self, eta: Array, size: float) -> float:
        """Return Pearson's chi-square over the residual degrees of freedom."""
        if self.nobs - size < 1e-8:
            return math.nan
        return self.pearson_chi2(eta) / (self.nobs - size)

    def pearson_chi2(self, eta: Array) -> float:
        """Return the sum of the squared Pearson residuals."""
        with np.errstate(over="ignore"):
            return self.counted(self.pearson(eta) ** 2)

    def kurtosis(self, eta: Array) -> Array | None:
        """Return the excess kurtosis of a count, which is large where events are rare."""
        if self.needs_dispersion and self.family != "binomial":
            return None
        variance = np.maximum(self.variance(self.mean(eta)), 1e-100)
        spread = {"binomial": -6.0, "poisson": 0.0}.get(self.family, 6 * self._power)
        return (1 / variance + spread) / self.precision

    def _dispersion_error(self, eta: Array, size: float) -> float:
        """Return the standard error of `dispersion` where the family's variance is right."""
        return math.sqrt(self.pearson_variance(eta)) / (self.nobs - size)

    def pearson_variance(self, eta: Array) -> float:
        """Return the variance of `pearson_chi2` for counts, where the family's own is right."""
        return self.counted(
            2 + 1 / np.maximum(self.variance(self.mean(eta)) * self.precision, 1e-12)
        )

    def _can_misfit(self, size: float) -> bool:
        alone = self.is_binary and not self.counts_trials
        return self.family in ("poisson", "binomial") and not alone and self.nobs > size

    def misfit(self, eta: Array, size: float) -> Misfit | None:
        """Say how counts vary, if that is clearly more or less than the family allows."""
        over = self._is_overdispersed(eta, size)
        if not (over or self._is_underdispersed(eta, size)):
            return None
        families = (f"quasi{self.family}", "negative_binomial")[
            : 1 + (over and self.family == "poisson")
        ]
        return Misfit(self.dispersion(eta, size), families, self.has_precisions)

    def _is_overdispersed(self, eta: Array, size: float) -> bool:
        """Whether counts vary clearly more than a Poisson or grouped binomial model allows."""
        if not self._can_misfit(size) or self.is_binary:
            return False
        # Small means make Pearson's statistic erratic; the deviance is the second opinion.
        deviance = 2 * self.total * self.value(eta) / (self.nobs - size)
        ratio = self.dispersion(eta, size)
        return ratio > 1.5 and (
            ratio > 1 + 4 * self._dispersion_error(eta, size)
            or deviance > 1.2 + 4 * math.sqrt(2 / (self.nobs - size))
        )

    def _is_underdispersed(self, eta: Array, size: float) -> bool:
        """Whether they vary clearly less, as 0 and 1 in a Poisson fit always do."""
        if not self._can_misfit(size) or self.is_zero_one:
            return False
        ratio, df = self.dispersion(eta, size), self.nobs - size
        if self.has_whole_counts:  # rare counts mostly fall short of their variance
            df = min(df, 2 / self._dispersion_error(eta, size) ** 2)
        return bool(ratio < 0.6 and df >= 5 and special.chdtr(df, ratio * df) < 1e-5)

    def plausible_dispersion(self, eta: Array, size: float) -> float:
        """Return 1, or Pearson's estimate where the family's own variance does not fit."""
        if not self._can_misfit(size):
            return 1.0
        ratio, df = self.dispersion(eta, size), self.nobs - size
        misfit = special.chdtrc(df, ratio * df) < 0.05 or self._is_underdispersed(eta, size)
        return ratio if misfit else 1.0

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return half of each row's leverage, times the bend of the link."""
        leverage = self.leverages(columns, self.curvature(eta), root)
        return 0.5 * leverage * self.link.bend(self.with_offset(eta))

    def deviance(self, scale: float | None) -> Deviance:
        """Return the criteria's D; with its constants for the families that have simple ones."""
        n, gaussian = self.nobs, self.family == "gaussian"
        constant = n * math.log(2 * math.pi) - self.log_precision if gaussian else 0
        if scale is None and self.has_dispersion:
            return Deviance(n, True, n * math.log(2 * self.total / n) + constant + n * gaussian)
        scale = scale or 1.0
        if gaussian:
            constant += n * math.log(scale)
        elif not self.has_dispersion:
            constant = -2 * self.saturated_loglike / scale
        return Deviance(2 * self.total / scale, False, constant)

    @cached_property
    def saturated_loglike(self) -> float:
        """The log-likelihood of a perfect fit, for a family without a dispersion."""
        y, gammaln = self.y, special.gammaln
        if self.family == "poisson":
            return float(self.weights @ (special.xlogy(y, y) - y - gammaln(y + 1)))
        if self.family == "negative_binomial":
            return self._negative_binomial_loglike(y, self._power)
        if self.is_binary:
            return 0.0
        m = 1.0 if self.trials is None else self.trials
        ways = gammaln(m + 1) - gammaln(m * y + 1) - gammaln(m * (1 - y) + 1)
        return float(self.weights @ (ways / m - self.entropy))

    def _negative_binomial_loglike(self, mean: Array, alpha: float) -> float:
        y, size = self.y, 1.0 / alpha
        ways = -special.betaln(y + 1, size) - np.log(y + size)
        terms = ways + special.xlogy(y, alpha * mean) - (y + size) * np.log1p(alpha * mean)
        return float(self.weights @ terms)

    def with_nuisance(self, pilot: Callable[[Loss], PilotFit]) -> Self:
        """Estimate alpha and the pilot's coefficients in turns."""
        loss = self.reestimated(np.full(len(self.y), self.start()))
        for turn in range(100):
            fit, alpha = pilot(loss), loss.shape or 0.0
            loss = loss.reestimated(fit.eta)
            # A tuned lasso jumps with alpha, so it cannot be iterated to a fixed point.
            if math.isclose(loss.shape or 0.0, alpha, rel_tol=1e-9) or (fit.tuned and turn == 2):
                break
        return loss

    def alpha_slope(self, mean: Array, log_alpha: float) -> float:
        """Return a multiple of the negative binomial log-likelihood's derivative in alpha."""
        y, size = self.y, math.exp(-log_alpha)
        if size > 1e5 * max(y.max(), 1.0):  # the digammas cancel: use the Poisson limit
            return float(self.weights @ ((y - mean) ** 2 - y)) / (2 * size**2)
        gap = special.digamma(y + size) - special.digamma(size)
        return -float(self.weights @ (gap - np.log1p(mean / size) + (mean - y) / (mean + size)))

    def reestimated(self, eta: Array) -> Self:
        """Return this negative binomial loss with the most likely alpha at `eta`."""
        y, slope = self.y, partial(self.alpha_slope, self.mean(eta))
        low, high = np.log(ALPHA_RANGE)
        low -= math.log(max(y.max(), 1.0))
        if slope(low) <= 0 or slope(high) >= 0:
            return replace(self, shape=math.exp(low if slope(low) <= 0 else high))
        return replace(self, shape=math.exp(optimize.brentq(slope, low, high, xtol=1e-12)))

    def centre(self) -> float:
        """Return the mean response, for least squares."""
        return float(self.weights @ self.y) / self.total if self.is_quadratic else 0.0

    def start(self) -> float:
        """Return the link of the mean response, allowing for the offset."""
        share = self.weights / self.total
        mean = float(share @ self.y)
        if self.family == "gaussian" and mean <= 0 and self.link != IDENTITY:
            mean = float(share @ np.abs(self.y))
        start = float(self.link.apply(mean))
        if self.offset is None:
            return start
        if self.link.name == "log" and self.family != "binomial":
            return start - float(special.logsumexp(self.offset, b=share))
        guesses = start - np.array([share @ self.offset, self.offset.min(), self.offset.max()])
        feasible = (g for g in guesses if np.isfinite(self.value(np.full(len(share), g))))
        return float(next(feasible, start))

    def residuals(self, eta: Array) -> Array:
        """Return the Pearson residuals of a Gaussian model."""
        return self.pearson(eta) if self.family == "gaussian" else super().residuals(eta)

    def with_residuals(self, eta: Array, residuals: Array) -> Self:
        """Return this Gaussian loss with the response that has these Pearson residuals."""
        return replace(self, y=self.mean(eta) + residuals / np.sqrt(self.precision))

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Return this loss with a response drawn from the fitted model."""
        if self.quasi:
            raise ValueError('A quasi family has no distribution to draw from. Use kind="pairs".')
        return replace(self, y=self._draw(self.mean(eta), dispersion, rng))

    def _draw(self, mean: Array, dispersion: float, rng: np.random.Generator) -> Array:
        # A row of precision w is the mean of w observations.
        w, power = self.precision, self._power
        if self.family == "binomial":
            if not np.allclose(w, np.round(w)) or not np.allclose(w * self.y, np.round(w * self.y)):
                raise ValueError(
                    'Binomial draws need whole numbers of successes and trials. Use kind="pairs".'
                )
            return rng.binomial(np.round(w).astype(np.int64), mean) / np.round(w)
        if self.family == "negative_binomial":
            return rng.poisson(rng.gamma(w / power, power * mean)) / w
        spread = dispersion / w if self.has_dispersion else 1.0 / w
        if power == 0:
            return rng.normal(mean, np.sqrt(spread))
        if power == 1:
            return rng.poisson(mean / spread) * spread
        if power == 2:
            return rng.gamma(1.0 / spread, mean * spread)
        if power == 3:
            return rng.wald(mean, 1.0 / spread)
        if 1 < power < 2:
            jumps = rng.poisson(mean ** (2 - power) / (spread * (2 - power)))
            size = spread * (power - 1) * mean ** (power - 1)
            return rng.gamma(jumps * (2 - power) / (power - 1), size)
        raise ValueError(f'Cannot draw from a Tweedie family of power {power:g}. Use kind="pairs".')
