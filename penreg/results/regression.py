"""The results of generalized linear, robust and conditional logistic models."""

from typing import cast

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from penreg._public import Data, PerRow, Vector
from penreg._typing import Array
from penreg.losses.coupled.matched import MatchedLoss
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link
from penreg.results.kinds.families import Family, to_statsmodels
from penreg.results.prediction import by_rows
from penreg.results.results import Results


class GLMResults(Results, kind="glm"):
    """A fitted `PenalizedGLM`. Residuals follow statsmodels."""

    @property
    def _link(self) -> Link:
        return Link(self._record.facts["link_name"], self._record.facts["link_power"])

    @property
    def _glm(self) -> GLMLoss:
        return cast(GLMLoss, self._loss)

    @property
    def family(self) -> families.Family | None:
        """The statsmodels family, with any alpha as fitted; None if the data were removed."""
        return None if self._held is None else to_statsmodels(Family.of(self._glm))

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the dispersion."""
        return self._record.facts["deviance"]

    @property
    def null_deviance(self) -> float:
        """The deviance of an intercept and any offset."""
        return self._null["deviance"]

    @property
    def rsquared(self) -> float:
        """The share of the squares that a Gaussian fit explains: uncentred without a constant."""
        if "rsquared" not in self._null:
            raise AttributeError("rsquared is for least squares. Use pseudo_rsquared().")
        return self._null["rsquared"]

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._record.facts["pearson_chi2"]

    @property
    def bic_llf(self) -> float:
        """Statsmodels' name for `bic`."""
        return self.bic

    @property
    def mu(self) -> Array:
        """The fitted means."""
        return self._glm.mean(self._eta)

    @property
    def resid_response(self) -> Vector:
        """The response less the mean; as counts, for successes and failures."""
        loss = self._glm
        return self._by_row((loss.y - self.mu) * (1.0 if loss.trials is None else loss.trials))

    resid = resid_response

    @property
    def resid_pearson(self) -> Vector:
        """The response residuals over their standard deviation at dispersion 1."""
        return self._by_row(self._glm.pearson(self._eta))

    @property
    def resid_deviance(self) -> Vector:
        """The signed roots of the rows' contributions to the deviance."""
        loss = self._glm
        unit = np.maximum(loss.unit_deviance(self._eta), 0.0)
        return self._by_row(np.sign(loss.y - self.mu) * np.sqrt(loss.precision * unit))

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        return "Scaled deviance residual", self.resid_deviance / np.sqrt(self.scale)

    @property
    def resid_working(self) -> Vector:
        """The response, as a proportion, less the mean, on the scale of the linear predictor."""
        loss = self._glm
        return self._by_row((loss.y - self.mu) / loss.link.slope(loss.with_offset(self._eta)))


class RLMResults(Results, kind="rlm"):
    """A fitted `PenalizedRLM`. Its `scale` is the robust scale."""

    @property
    def resid(self) -> Vector:
        """The response less the fit."""
        return self._by_row(self._loss.residuals(self._eta))

    @property
    def sresid(self) -> Vector:
        """The residuals over the robust scale."""
        return self.resid / self.scale

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        return "Scaled residual", self.sresid


class MatchedResults(Results, kind="matched"):
    """A fitted `PenalizedConditionalLogit`. Its predictions compare rows of one set."""

    _link, _is_relative = Link("log"), True

    @property
    def concordance(self) -> float:
        """The share of a set's pairs of a case and a control in which the case scores higher."""
        return self._record.facts["concordance"]

    @property
    def _chances(self) -> Array:
        return cast(MatchedLoss, self._loss).chances(self._eta)

    def predict_chance(
        self, data: Data | None = None, *, groups: PerRow = None, offset: PerRow = None
    ) -> Vector:
        """Predict each row's chance of being a case, among the rows of its set.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            New sets, each of which is taken to have one case. By default the sets used, with as
            many cases as they have.
        groups, offset : str or array_like, optional
            Of the new rows, if `data` lacks their columns.

        Returns
        -------
        Series or ndarray
        """
        new = self._encode(data, {"strata": groups, "offset": offset})
        if data is None:
            return self._by_row(self._chances)
        sets = np.where(new.rows["strata"] < 0, np.nan, new.rows["strata"])
        eta = pd.Series(self._linear(new))
        odds = np.exp(eta - eta.groupby(sets).transform("max"))
        totals = odds.fillna(np.inf).groupby(sets).transform("sum").replace(np.inf, np.nan)
        return by_rows((odds / totals).to_numpy(), new.index, ())

    @property
    def resid(self) -> Vector:
        """1 for a case and 0 for a control, less the chance of being a case."""
        return self._by_row(self._loss.y - self._chances)

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        own = np.maximum(1 - np.abs(excess := self._loss.y - self._chances), 1e-300)
        return "Deviance residual", np.sign(excess) * np.sqrt(-2 * np.log(own))
