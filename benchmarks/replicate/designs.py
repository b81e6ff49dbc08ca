"""The papers' simulation designs, and the errors of an estimate under each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM

Array = NDArray[np.float64]

#: Tibshirani's coefficients, which Fan and Li, and Lu and Zhang, take over.
THREE_OF_EIGHT = (3.0, 1.5, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0)
#: Zhang and Lu's coefficients.
THREE_OF_NINE = (-0.7, -0.7, 0.0, 0.0, 0.0, -0.7, 0.0, 0.0, 0.0)

_ROBUST = ("lad", "huber")
_TEST_ROWS = 1000  # as in the papers, for a model error without a closed form


@dataclass(frozen=True)
class Design:
    """A regression on standard normal columns whose correlation is ``rho ** abs(i - j)``.

    Attributes
    ----------
    kind : str
        The model. "lad" and "huber" are linear ones, fitted with that loss, in which a tenth
        of the errors are Cauchy.
    n : int
        The number of rows.
    beta : tuple of float
        The true slopes. The true intercept is 0.
    intercept : bool
        Whether an intercept is fitted.
    sigma : float
        The standard deviation of Gaussian errors.
    binary : int
        This many of the last columns are independent standardized coin flips instead.
    censored : float
        The expected share of censored times in a Cox model.
    """

    kind: Literal["gaussian", "binomial", "poisson", "lad", "huber", "cox"]
    n: int
    beta: tuple[float, ...]
    rho: float = 0.5
    intercept: bool = False
    sigma: float = 1.0
    binary: int = 0
    censored: float = 0.25

    @cached_property
    def support(self) -> NDArray[np.intp]:
        """The positions of the true non-zero slopes."""
        return np.flatnonzero(self.beta)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the columns."""
        normal = linalg.toeplitz(self.rho ** np.arange(len(self.beta) - self.binary))
        return linalg.block_diag(normal, np.eye(self.binary))

    @cached_property
    def follow_up(self) -> float:
        """The end of the uniform censoring law that censors the stated share."""
        nodes, weights = special.roots_hermitenorm(60)
        hazards = np.exp(nodes * np.sqrt(self.beta @ self.covariance @ self.beta))

        def excess(end: float) -> float:
            return np.average(special.exprel(-end * hazards), weights=weights) - self.censored

        return optimize.brentq(excess, 1e-6, 1e6)

    def columns(self, rng: np.random.Generator, n: int) -> Array:
        """Draw `n` rows of the columns."""
        x = rng.standard_normal((n, len(self.beta))) @ np.linalg.cholesky(self.covariance).T
        if self.binary:
            x[:, -self.binary :] = np.sign(x[:, -self.binary :])
        return x

    def draw(self, rng: np.random.Generator) -> "Sample":
        """Draw one data set."""
        x = self.columns(rng, self.n)
        eta, status = x @ self.beta, None
        if self.kind == "binomial":
            y = rng.binomial(1, special.expit(eta))
        elif self.kind == "poisson":
            y = rng.poisson(np.exp(eta))
        elif self.kind == "cox":
            event, end = rng.exponential(np.exp(-eta)), rng.uniform(0, self.follow_up, self.n)
            y, status = np.minimum(event, end), event <= end
        else:
            errors = self.sigma * rng.standard_normal(self.n)
            if self.kind in _ROBUST:
                errors = np.where(rng.random(self.n) < 0.1, rng.standard_cauchy(self.n), errors)
            y = eta + errors
        nonlinear = self.kind in ("binomial", "poisson")
        new_x = self.columns(rng, _TEST_ROWS if nonlinear else 0)
        return Sample(self, x, y, status, new_x, int(rng.integers(2**31)))


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set of a design, with new rows to judge its fits on and a seed to resample it."""

    design: Design
    x: Array
    y: Any
    status: Any
    new_x: Array
    seed: int

    def model(self, columns: Any = slice(None)) -> Any:
        """Return the model on these columns."""
        x, kind = self.x[:, columns], self.design.kind
        if self.design.intercept:
            x = np.column_stack([np.ones(len(x)), x])
        if kind == "cox":
            return PenalizedCoxPH(self.y, x, self.status)
        return PenalizedRLM(self.y, x, kind) if kind in _ROBUST else PenalizedGLM(self.y, x, kind)

    def oracle(self) -> Array:
        """Return the unpenalized estimate on the true columns, with zeros for the others."""
        design = self.design
        params = np.zeros(design.intercept + len(design.beta))
        kept = np.r_[np.arange(int(design.intercept)), design.support + design.intercept]
        params[kept] = self.model(design.support).fit("lasso", lam=0).params
        return params

    def slopes(self, values: Any) -> Array:
        """Return the rows of `values` that do not belong to the intercept."""
        return np.asarray(values)[int(self.design.intercept) :]

    def linear(self, params: Array, x: Array) -> Array:
        """Return the linear predictor of rows `x`."""
        return x @ self.slopes(params) + (params[0] if self.design.intercept else 0.0)

    def model_error(self, params: Array) -> float:
        """Return the mean squared error of the mean on new rows; for Cox, of the log hazard."""
        design = self.design
        if not len(self.new_x):
            gap = self.slopes(params) - design.beta
            return float(gap @ design.covariance @ gap)
        mean = special.expit if design.kind == "binomial" else np.exp
        gap = mean(self.linear(params, self.new_x)) - mean(self.new_x @ design.beta)
        return float(np.mean(gap**2))

    def selection(self, params: Array) -> dict[str, float]:
        """Count the zeros of an estimate, and say whether it has exactly the true columns."""
        dropped, noise = self.slopes(params) == 0, np.equal(self.design.beta, 0)
        return {
            "zeros": dropped.sum(),
            "correct zeros": (dropped & noise).sum(),
            "wrong zeros": (dropped & ~noise).sum(),
            "exact": (dropped == noise).all(),
        }

    def assess(self, results: Any) -> dict[str, float]:
        """Return a fit's selection and model error, and each true slope's estimate and error."""
        params, errors = results.params, self.slopes(results.bse)
        record = self.selection(params) | {"error": self.model_error(params)}
        for j in self.design.support:
            record |= {f"b{j + 1}": self.slopes(params)[j], f"se{j + 1}": errors[j]}
        return record
