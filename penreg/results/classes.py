"""The results of multinomial and ordinal models, which predict a probability for each class."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from penreg._public import Table, Vector
from penreg._typing import Array
from penreg.design import NewData
from penreg.inference.wald import critical_value
from penreg.losses.base import Loss
from penreg.losses.links import IDENTITY
from penreg.results.kinds.classes import MultinomialRecord
from penreg.results.prediction import Prediction, Scorer, by_rows, linear, linear_by_predictor
from penreg.results.reading.outcomes import Chances
from penreg.results.results import Results


class ClassPrediction(Prediction):
    """Predictions with a column for each class. Their errors take the selected model as given."""

    def __init__(self, chances: Chances, new: NewData, is_linear: bool, df: float | None) -> None:
        self._chances, self._new, self._is_linear, self._df = chances, new, is_linear, df
        self._rows = new.exog, new.rows.get("offset", 0.0)

    @property
    def predicted_mean(self) -> Array:
        """The probabilities, or the log odds against the first class."""
        if self._is_linear:
            return linear_by_predictor(self._new, self._chances.params, self._chances.width).T
        return self._chances.at(*self._rows, self._chances.params).T

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        if not self._is_linear:
            return self._chances.errors(*self._rows).T
        rows = (
            linear_by_predictor(self._new, r, self._chances.width) for r in self._chances.root()
        )
        return np.sqrt(sum((row**2 for row in rows), 0 * self.predicted_mean.T)).T

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals of level ``1 - alpha``, made on the log odds: by row, class and end."""
        quantile = critical_value(alpha, self._df)
        if self._is_linear:
            return self.predicted_mean[..., None] + self.se_mean[..., None] * [-quantile, quantile]
        return self._chances.bands(*self._rows, quantile)[:, 1:].transpose(2, 0, 1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, by class."""
        values = np.dstack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        rows = range(len(values)) if self._new.index is None else self._new.index.to_flat_index()
        labels = [rows, self._chances.labels[-values.shape[1] :]]
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        index = pd.MultiIndex.from_product(labels, names=["row", "class"])
        return pd.DataFrame(values.reshape(-1, 4), index, names)

    def labelled(self) -> Table:
        """Return the predictions, as a frame if the rows have labels."""
        return by_rows(self.predicted_mean, self._new.index, self._chances.labels)

    def __repr__(self) -> str:
        return f"<ClassPrediction: {self._new.exog.shape[0]:,} rows; see summary_frame()>"


class ClassResults(Results):
    """What the results of a response with classes share."""

    _record: MultinomialRecord

    @property
    def classes(self) -> list[Any]:
        """The labels of the classes that occur, in their order."""
        return list(self._record.classes)

    @property
    def _scorer(self) -> Scorer:
        record = self._record
        return Scorer(record.encoder, record.needs, record.scales, record.link, record.classes)

    def _outcomes(self, relative: bool) -> Chances:
        record = self._record
        params = np.append(record.params[record.kept], record.link.thresholds)
        return Chances(
            record.link, params, lambda: record.joint_root, record.labels.width, record.classes
        )

    def _linear(self, new: NewData) -> Array:
        return linear_by_predictor(
            new, self._record.params[self._record.kept], self._record.labels.width
        )

    def _predicted(self, new: NewData, link: Any) -> Prediction:
        return ClassPrediction(self._outcomes(False), new, link is IDENTITY, self._df)

    def _risks(self, times: list[float], loss: Loss, eta: Array, strata: Array | None) -> Array:
        return self._record.link.inverse(loss.with_offset(eta).reshape(loss.width, -1))

    @property
    def resid_response(self) -> Table:
        """Each class's indicator less its probability."""
        chances = self._risks([], self._loss, self._eta, None).T
        return self._by_row(np.eye(chances.shape[1])[self._loss.y.astype(int)] - chances)

    resid = resid_response

    def pred_table(self) -> pd.DataFrame:
        """Count the observations by their class (down) and their likeliest class (across)."""
        loss, count = self._loss, len(self.classes)
        likeliest = self._risks([], loss, self._eta, None).argmax(axis=0)
        table = np.bincount(loss.y.astype(int) * count + likeliest, loss.frequencies, count**2)
        axes = (pd.Index(self.classes, name=name) for name in ("observed", "predicted"))
        return pd.DataFrame(table.reshape(count, count), *axes)


class MultinomialResults(ClassResults, kind="multinomial"):
    """A fitted `PenalizedMNLogit`.

    `params`, `bse`, `tvalues` and `pvalues` have a column for each class but the first. Tables
    with a row for each coefficient name it ``column [class]``.
    """

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        raise ValueError(
            "A row of unordered classes has no single residual. See get_influence(), pred_table() "
            "and validate().plot()."
        )


class OrdinalResults(ClassResults, kind="ordinal"):
    """A fitted `PenalizedOrderedModel`. Its `params` are the slopes."""

    @property
    def thresholds(self) -> pd.Series:
        """The cut points between neighbouring classes, which have no penalty."""
        return cast(pd.DataFrame, self._record.threshold_table)["threshold"]

    @property
    def thresholds_se(self) -> pd.Series:
        """Their standard errors."""
        return cast(pd.DataFrame, self._record.threshold_table)["std_err"]

    def _predicted(self, new: NewData, link: Any) -> Prediction:
        if link is not IDENTITY:
            return super()._predicted(new, link)
        eta = linear(new, self._record.params[self._record.kept])
        return Prediction(eta, new, lambda: self._record.cov_root, link, self._df)

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        chances, codes = self._risks([], self._loss, self._eta, None), self._loss.y.astype(int)
        middles = (chances.cumsum(axis=0) - chances / 2)[codes, np.arange(len(codes))]
        return "Normal score of the class", special.ndtri(np.clip(middles, 1e-15, 1 - 1e-15))
