"""Estimators for scikit-learn's pipelines and searches. They need the extra ``penreg[sklearn]``."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from penreg._extras import require
from penreg._public import ArrayLike, Bounds, Data, Lam, Names, PenaltyLike, RuleLike
from penreg._typing import Array
from penreg.losses.observations import is_whole
from penreg.models.base import PenalizedModel
from penreg.models.classes import PenalizedMNLogit
from penreg.models.cox import PenalizedCoxPH
from penreg.models.glm import PenalizedGLM
from penreg.results import Results

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import Tags, check_array, multiclass, validation  # noqa: E402

__all__ = ["PenalizedClassifier", "PenalizedRegressor", "PenalizedSurvival"]

_READING: dict[str, Any] = {"accept_sparse": ("csc", "csr"), "dtype": np.float64}


class _Estimator(BaseEstimator):
    """What the estimators share. The parameters are those of `penreg.PenalizedGLM.fit`.

    Attributes
    ----------
    coef_, intercept_ : ndarray or float
        The coefficients, on the data's own scale.
    lam_ : float
        The value of `lam` that was chosen.
    """

    def __init__(
        self,
        penalty: PenaltyLike = "tlp",
        lam: Lam = None,
        tune: RuleLike = "auto",
        *,
        unpenalized: Names = None,
        standardize: bool = True,
        bounds: Bounds = None,
        max_size: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty, self.lam, self.tune, self.unpenalized = penalty, lam, tune, unpenalized
        self.standardize, self.bounds, self.max_size = standardize, bounds, max_size
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.target_tags.required = True, True
        return tags

    def _exog(self, X: Any, constant: bool) -> Any:
        """Return the checked columns with their names, after a constant if asked."""
        ones, names = np.ones((X.shape[0], int(constant))), getattr(self, "feature_names_in_", None)
        X = sparse.hstack([ones, X], "csc") if sparse.issparse(X) else np.hstack([ones, X])
        if names is None:
            return X
        names = ["Intercept" + "_" * ("Intercept" in names)] * constant + list(names)
        if sparse.issparse(X):
            return pd.DataFrame.sparse.from_spmatrix(X, columns=names).astype(
                pd.SparseDtype(float, 0.0)
            )
        return pd.DataFrame(X, columns=names, copy=False)

    @staticmethod
    def _weights(sample_weight: ArrayLike | None, X: Any) -> dict[str, Any]:
        """Take whole numbers as counts, as scikit-learn does, and others as sampling weights."""
        if sample_weight is None:
            return {}
        weights = validation._check_sample_weight(sample_weight, X, dtype=np.float64)
        return {"freq_weights" if is_whole(weights) else "weights": weights}

    def _fit(self, model: PenalizedModel[Any], constant: bool) -> tuple[Array, Array]:
        """Fit, and return the slopes and the intercepts: a row for each linear predictor."""
        model._data = replace(model._data, lazy=True)
        own = _Estimator._get_param_names()
        self._results_ = model.fit(**{name: getattr(self, name) for name in own})
        params, self.lam_ = np.atleast_2d(np.asarray(self._results_.params).T), self._results_.lam
        return params[:, int(constant) :], params[:, 0] * constant

    @property
    def results_(self) -> Results:
        """The fit, whose standard errors are worked out when they are first used."""
        validation.check_is_fitted(self)
        return self._results_

    def get_support(self, indices: bool = False) -> Array:
        """Mark the selected features, or with `indices` give their positions."""
        validation.check_is_fitted(self)
        kept = np.asarray(np.atleast_2d(self.coef_).any(axis=0))
        return np.flatnonzero(kept) if indices else kept

    def _linear(self, X: Data) -> Array:
        validation.check_is_fitted(self)
        return (
            validation.validate_data(self, X, reset=False, **_READING) @ self.coef_.T
            + self.intercept_
        )


class PenalizedRegressor(RegressorMixin, _Estimator):
    """A penalized linear or generalized linear regression.

    Parameters
    ----------
    penalty, lam, tune, unpenalized, standardize, bounds, max_size, n_jobs
        As in `penreg.PenalizedGLM.fit`.
    family : str or statsmodels family
        As in `penreg.PenalizedGLM`.
    fit_intercept : bool
        Whether to add a constant.
    """

    def __init__(
        self,
        penalty: PenaltyLike = "tlp",
        lam: Lam = None,
        tune: RuleLike = "auto",
        *,
        family: object = "gaussian",
        fit_intercept: bool = True,
        unpenalized: Names = None,
        standardize: bool = True,
        bounds: Bounds = None,
        max_size: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        super().__init__(
            penalty, lam, tune, unpenalized=unpenalized, standardize=standardize, bounds=bounds,
            max_size=max_size, n_jobs=n_jobs,
        )  # fmt: skip
        self.family, self.fit_intercept = family, fit_intercept

    def fit(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit and tune. Whole weights are counts, and others are sampling weights."""
        X, y = validation.validate_data(
            self, X, y, y_numeric=True, ensure_min_samples=2, **_READING
        )
        exog, weights = self._exog(X, self.fit_intercept), self._weights(sample_weight, X)
        coef, intercept = self._fit(
            PenalizedGLM(y, exog, self.family, **weights), self.fit_intercept
        )
        self.coef_, self.intercept_ = coef[0], float(intercept[0])
        return self

    def predict(self, X: Data) -> Array:
        """Predict the mean."""
        eta = self._linear(X)
        return self._results_._link.inverse(eta)


class PenalizedClassifier(ClassifierMixin, _Estimator):
    """A penalized logistic or multinomial regression, with the parameters of `PenalizedGLM.fit`."""

    def fit(self, X: Data, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit and tune. Whole weights are counts, and others are sampling weights."""
        X, y = validation.validate_data(self, X, y, ensure_min_samples=2, **_READING)
        multiclass.check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = self._weights(sample_weight, X)
        (present,) = np.bincount(codes, *weights.values()).nonzero()
        if len(present) < 2:
            raise ValueError("The weighted rows hold one class, but a classifier needs two.")
        if len(self.classes_) == 2:
            model = PenalizedGLM(codes, self._exog(X, True), "binomial", **weights)
            self.coef_, self.intercept_ = self._fit(model, True)
            return self
        coef, intercept = self._fit(PenalizedMNLogit(codes, self._exog(X, True), **weights), True)
        self.coef_ = np.zeros((len(self.classes_), coef.shape[1]))
        self.intercept_ = np.full(len(self.classes_), -np.inf)  # for a class without weight
        self.coef_[present[1:]], self.intercept_[present] = coef, np.append(0.0, intercept)
        return self

    def decision_function(self, X: Data) -> Array:
        """Return each class's log odds against the first; of two classes, the second's alone."""
        odds = self._linear(X)
        return odds[:, 0] if len(self.classes_) == 2 else odds

    def predict_proba(self, X: Data) -> Array:
        """Return the probability of each of `classes_`."""
        odds = self.decision_function(X)
        return special.softmax(odds if odds.ndim == 2 else np.column_stack([0 * odds, odds]), 1)

    def predict(self, X: Data) -> Array:
        """Return the likeliest class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class PenalizedSurvival(_Estimator):
    """A penalized Cox model. The parameters are those of `penreg.PenalizedCoxPH.fit`.

    The target has a time and an event: as scikit-survival's structured array, or as two columns
    in that order. One column means times without censoring.
    """

    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Fit and tune. Whole weights are counts, and others are sampling weights."""
        X, _ = validation.validate_data(
            self, X, y if y is None else _times(y)[0], ensure_min_samples=2, **_READING
        )
        (time, event), weights = _times(y), self._weights(sample_weight, X)
        coef, _ = self._fit(PenalizedCoxPH(time, self._exog(X, False), event, **weights), False)
        self.coef_, self.intercept_ = coef[0], 0.0
        return self

    def predict(self, X: Data) -> Array:
        """Return the logarithm of the hazard ratio: higher means an earlier event."""
        return self._linear(X)

    def score(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's concordance."""
        validation.check_is_fitted(self)
        X, (time, event) = validation.validate_data(self, X, reset=False, **_READING), _times(y)
        rows = {"status": event, **self._weights(sample_weight, X)}
        return float(
            self._results_.evaluate(self._exog(X, False), endog=time, **rows)["concordance"]
        )


def _times(y: Any) -> tuple[Array, Array]:
    """Split a survival target into times and events."""
    if names := getattr(getattr(y, "dtype", None), "names", None):
        event, time = sorted(names, key=lambda name: y.dtype[name].kind != "b")[:2]
        y = np.column_stack([y[time], y[event]])
    y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    if y.ndim == 1 or y.shape[1] == 1:
        return validation.column_or_1d(y, warn=True), np.ones(len(y))
    if y.shape[1] != 2:
        raise ValueError(f"y needs two columns, the time and the event, but has {y.shape[1]}.")
    return y[:, 0], y[:, 1]
