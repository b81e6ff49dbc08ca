"""The estimators, by scikit-learn's own checks and in its tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import simulate
from scipy import sparse

pytest.importorskip("sklearn")

from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import penreg
from penreg.sklearn import PenalizedClassifier, PenalizedRegressor, PenalizedSurvival


@pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")  # their data are tiny
@parametrize_with_checks([PenalizedRegressor(), PenalizedClassifier(), PenalizedSurvival()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_lasso_is_scikit_learns():
    case = simulate("gaussian", weights=True)
    X, theirs = case.X[:, 1:], Lasso(0.1, tol=1e-12)
    for exog in (X, sparse.csr_array(X)):
        ours = PenalizedRegressor("lasso", 0.1, standardize=False).fit(exog, case.y, case.weights)
        assert_allclose(ours.predict(exog), theirs.fit(X, case.y, case.weights).predict(X), 1e-7)


def test_frames_keep_their_names_and_errors_wait(births, monkeypatch):
    X = births[["age", "lwt", "ptl", "ht"]]
    want = penreg.PenalizedGLM.from_formula("low ~ age + lwt + ptl + ht", births).fit()
    with monkeypatch.context() as patch:
        patch.delattr(penreg.results.data, "covariance")
        fitted = PenalizedClassifier().fit(X, births.low.map({0: "a", 1: "b"}))
        assert_allclose(fitted.predict_proba(X)[:, 1], want.predict())
    assert list(X.columns[fitted.get_support()]) == fitted.results_.selected == want.selected
    assert_allclose(fitted.results_.bse, want.bse)
    selector = SelectFromModel(PenalizedClassifier(), threshold=1e-10).fit(X, births.low)
    assert list(selector.get_feature_names_out()) == want.selected


def test_survival_in_a_search():
    case = simulate("cox", 200)
    y = np.rec.fromarrays([case.status == 1, case.y], names="event,time")
    grid = {"penalizedsurvival__lam": [1.0, 0.05]}
    search = GridSearchCV(make_pipeline(StandardScaler(), PenalizedSurvival("lasso")), grid).fit(
        case.X, y
    )
    assert search.best_params_ == {"penalizedsurvival__lam": 0.05}
    want = case.model().fit("lasso", 0.05).concordance
    assert_allclose(
        [search.score(case.X, y), search.score(case.X, np.c_[case.y, case.status])], want
    )
