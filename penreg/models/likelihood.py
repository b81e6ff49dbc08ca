"""statsmodels' view of a model: its arrays, and its likelihood without a penalty."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse, sparray
from statsmodels.base.model import LikelihoodModel

from penreg._limits import fits
from penreg._messages import listing
from penreg._public import ArrayLike
from penreg._typing import Array
from penreg.design import stored
from penreg.fitting.procedure import Procedure
from penreg.losses.base import Deviance, Loss
from penreg.matrices.base import Block
from penreg.matrices.choice import as_matrix, unscaled
from penreg.matrices.stacked import StackedMatrix
from penreg.models.arguments import read_options
from penreg.results.data import ModelData


class UnpenalizedModel(LikelihoodModel):
    """The attributes and methods that statsmodels gives every model."""

    _data: ModelData[Any]

    @property
    def endog(self) -> Array:
        """The response of the rows used: a proportion for a binomial model."""
        return self._data.check_rows().loss.y

    @property
    def exog(self) -> Array | sparray:
        """The design matrix of the rows used: sparse if it was given so, or if it must be."""
        exog = self._data.check_rows().design.exog
        return stored.dense(exog) if self.formula is not None and fits(*exog.shape) else exog

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._data.design.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns."""
        return list(self._data.design.names)

    @property
    def formula(self) -> str | None:
        """The formula, if there is one."""
        return self._data.design.formula

    @property
    def k_constant(self) -> int:
        """1 if there is an intercept."""
        return int(self._data.design.intercept is not None)

    @property
    def nobs(self) -> float:
        """The number of observations used."""
        return self._data.nobs

    @cached_property
    def _nuisance(self) -> dict[str, Any]:
        """The pilot's alpha or robust scale, where the model leaves it open."""
        if not self._data.loss.lacks_nuisance:
            return {}
        options = read_options(self._data)
        return self._data.settled(
            lambda: Procedure(self._data.sample(options), options)
        ).problem.loss.nuisance()

    def _at(self, params: ArrayLike) -> tuple[Loss, Array]:
        """Return a loss of its own, and the linear predictor of `params`."""
        params, names = np.ravel(np.asarray(params, float)), self._data.labels.names
        if len(params) != len(names):
            raise ValueError(f"params must have one value for each of {listing(names)}.")
        return replace(self._data.loss, **self._nuisance), params @ self._columns

    @property
    def _columns(self) -> Block:
        """The design as it is stored, with a row for each parameter."""
        columns, width = unscaled(self._data.check_rows().design.exog), self._data.loss.width
        return columns if width == 1 else StackedMatrix(as_matrix(columns), np.eye(width))

    def _slope(self, loss: Loss, eta: Array) -> float:
        """Return the derivative of the log-likelihood in the mean loss."""
        form: Deviance = loss.deviance(None)
        return -0.5 * form.factor / (loss.value(eta) if form.logarithmic else 1.0)

    def loglike(self, params: ArrayLike) -> float:
        """Return the unpenalized log-likelihood; for a robust model, minus half its D."""
        loss, eta = self._at(params)
        return -0.5 * float(loss.deviance(None)(loss.value(eta)))

    def score(self, params: ArrayLike) -> Array:
        """Return the gradient of `loglike`, with any estimated dispersion held at its value."""
        loss, eta = self._at(params)
        return self._slope(loss, eta) * (self._columns @ loss.evaluate(eta)[1])

    def hessian(self, params: ArrayLike) -> Array:
        """Return the Hessian of `loglike`, likewise; for LAD, its kernel estimate."""
        loss, eta = self._at(params)
        return self._slope(loss, eta) * loss.hessian(eta, self._columns)

    def information(self, params: ArrayLike) -> Array:
        """Return the information matrix: the expected one, where that differs."""
        loss, eta = self._at(params)
        return -self._slope(loss, eta) * loss.information(eta, self._columns)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Return the mean at `params`, or a Cox model's linear predictor, as in statsmodels.

        `exog` is a design matrix, which gets no offset. For new data, use `Results.predict`.
        """
        loss, eta = self._at(params)
        if exog is None:
            return self._mean(loss.with_offset(eta))
        return self._mean(self._as_design(exog) @ np.asarray(params))

    @staticmethod
    def _as_design(exog: ArrayLike) -> Any:
        return exog if issparse(exog) else np.asarray(exog)

    def _mean(self, eta: Array) -> Array:
        return eta
