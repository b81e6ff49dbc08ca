"""The benchmark's data, and one KKT check for every program's answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal, special

import penreg

FAMILIES = ("gaussian", "binomial", "poisson", "cox")
SHAPES = ((200, 10), (5_000, 200), (500, 10_000), (100_000, 100))
EFFECT = {"gaussian": 0.5, "binomial": 0.5, "poisson": 0.25, "cox": 0.5}


@dataclass
class Cell:
    """AR(1) columns with correlation 0.5, and ten effects of alternating sign (3 if p = 10)."""

    family: str
    n: int
    p: int
    variant: str = ""  # or "correlation 0.9", or "1% events"

    def __post_init__(self):
        rng = np.random.default_rng(0)
        noise = rng.standard_normal((self.n, self.p))
        if self.variant == "correlation 0.9":
            self.x = np.sqrt(0.1) * noise + np.sqrt(0.9) * rng.standard_normal((self.n, 1))
        else:
            noise[:, 1:] *= np.sqrt(0.75)
            self.x = np.ascontiguousarray(signal.lfilter([1.0], [1.0, -0.5], noise, axis=1))
        count = min(10, self.p // 3)
        effects = EFFECT[self.family] * (-1.0) ** np.arange(count)
        eta, rare = self.x[:, :: self.p // count][:, :count] @ effects, self.variant == "1% events"
        self.status = np.ones(self.n)
        if self.family == "gaussian":
            self.y = eta + rng.standard_normal(self.n)
        elif self.family == "poisson":
            self.y = rng.poisson(np.exp(eta)).astype(float)
        elif self.family == "binomial":
            latent = eta + rng.logistic(size=self.n)
            self.y = (latent > (np.quantile(latent, 0.99) if rare else 0)).astype(float)
        else:
            death, end = rng.exponential(np.exp(-eta)), rng.exponential(3, self.n)
            end *= np.quantile(death / end, 0.01) if rare else 1
            self.y, self.status = np.minimum(death, end), (death <= end).astype(float)
        # Column-major, as the other programs get it, and as a data frame holds it.
        design = self.x if self.family == "cox" else np.insert(self.x, 0, 1.0, axis=1)
        self.design = np.asfortranarray(design)

    @property
    def label(self):
        return f"{self.family} {self.n:,} x {self.p:,}" + f", {self.variant}" * bool(self.variant)

    def model(self):
        if self.family == "cox":
            return penreg.PenalizedCoxPH(self.y, self.design, status=self.status, ties="breslow")
        return penreg.PenalizedGLM(self.y, self.design, family=self.family)

    @cached_property
    def lams(self):
        null = {"binomial": special.logit, "poisson": np.log}.get(self.family, float)(self.y.mean())
        top = np.abs(self._gradient(np.full(self.n, null))[1:]).max()
        return top * np.geomspace(1, 0.05 if self.p >= self.n else 1e-3, 100)

    @cached_property
    def _moments(self):
        return self.x.mean(axis=0), self.x.std(axis=0)

    def _gradient(self, eta):
        """Of the mean loss, for the intercept and the standardized columns."""
        if self.family == "cox":  # no two times are equal
            order, risk, mean = np.argsort(self.y), np.exp(eta - eta.max()), np.empty(self.n)
            at_risk = np.cumsum(risk[order][::-1])[::-1]
            mean[order] = risk[order] * np.cumsum(self.status[order] / at_risk)
            score = mean - self.status
        else:
            inverse = {"binomial": special.expit, "poisson": np.exp}.get(self.family, np.asarray)
            score = inverse(eta) - self.y
        centres, scales = self._moments
        return np.append(score.sum(), (score @ self.x - score.sum() * centres) / scales) / self.n

    def worst_kkt(self, params):
        """The largest residual of a lasso path, over lam_max. `params` has a row a fit."""
        if len(params) < len(self.lams):
            return np.inf
        params, worst = params[:, -self.design.shape[1] :], 0.0
        for lam, row in zip(self.lams, params, strict=True):
            gradient, slopes = self._gradient(self.design @ row), row[-self.p :]
            residual = np.abs(gradient[1:] + lam * np.sign(slopes)) - lam * (slopes == 0)
            worst = max(worst, abs(gradient[0]), residual.max())
        return worst / self.lams[0]


def main_cells():
    return (Cell(family, n, p) for n, p in SHAPES for family in FAMILIES)


def hard_cells():
    for family in FAMILIES:
        yield Cell(family, 5_000, 200, "correlation 0.9")
    yield Cell("gaussian", 500, 10_000, "correlation 0.9")
    yield Cell("binomial", 20_000, 100, "1% events")
    yield Cell("cox", 20_000, 100, "1% events")
