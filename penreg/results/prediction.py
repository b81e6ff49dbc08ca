"""Predictions with their uncertainty."""

import numpy as np
import pandas as pd

from penreg._public import Vector
from penreg._typing import Array
from penreg.design import NewData
from penreg.inference.wald import critical_value
from penreg.losses.links import Link


class Prediction:
    """Predicted values, with errors and intervals that take the selected model as given."""

    def __init__(
        self, eta: Array, new: NewData, cov_root: Array, link: Link, df: float | None
    ) -> None:
        self._eta, self._new, self._cov_root, self._link, self._df = eta, new, cov_root, link, df

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return self._link.inverse(self._eta)

    @property
    def _linear_error(self) -> Array:
        return np.linalg.norm(self._new.exog @ self._cov_root.T, axis=1) + 0 * self._eta

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        return np.abs(self._link.slope(self._eta)) * self._linear_error

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals of level ``1 - alpha``, made on the linear scale and then mapped.

        An end that lies outside the link's domain is NaN.
        """
        margin = critical_value(alpha, self._df) * self._linear_error
        ends = np.column_stack([self._link.inverse(self._eta + sign * margin) for sign in (-1, 1)])
        centre, falling = self.predicted_mean, np.signbit(self._link.slope(self._eta))
        ends = np.where(falling[:, None], ends[:, ::-1], ends)
        ends[ends[:, 0] > centre, 0] = ends[ends[:, 1] < centre, 1] = np.nan
        return ends

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self._new.index, names)

    def labelled(self) -> Vector:
        """Return the predictions, as a Series if the rows have labels."""
        index = self._new.index
        return self.predicted_mean if index is None else pd.Series(self.predicted_mean, index)

    def __repr__(self) -> str:
        return f"<Prediction: {len(self._eta):,} rows; see summary_frame()>"
