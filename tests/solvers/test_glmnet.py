"""Lasso paths against glmnet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import Case, loss, reference, stored_frame

R = reference("glmnet")
FAMILIES = ["gaussian", "binomial", "poisson", "cox"]


def stored_case(family, variant):
    data = stored_frame("wide" if variant == "-wide" else "tall").astype(float)
    X = data.filter(regex="^x").to_numpy()
    rows = (data["off"].to_numpy(), data["w"].to_numpy()) if variant == "-weighted" else ()
    if family == "cox":
        status = data["event"].to_numpy()
        return Case(family, data["stop"].to_numpy(), X, *rows, status=status, ties="breslow")
    return Case(family, data[family].to_numpy(), np.c_[np.ones(len(X)), X], *rows)


@pytest.mark.parametrize("variant", ["", "-weighted", "-unscaled"])
@pytest.mark.parametrize("family", FAMILIES[:3])
def test_grid_and_coefficients(family, variant):
    expected, model = R[family + variant], stored_case(family, variant).model()
    standardize = variant != "-unscaled"
    path = model.fit_path("lasso", n_lam=10, lam_min_ratio=0.005, standardize=standardize)
    assert_allclose(path.lam, expected["lam"], rtol=1e-6)
    assert_allclose(path.params, expected["params"], atol=1e-5)


@pytest.mark.parametrize("variant", ["", "-weighted", "-unscaled", "-wide"])
@pytest.mark.parametrize("family", FAMILIES)
def test_objective(family, variant):
    expected, case = R[family + variant], stored_case(family, variant)
    standardize = variant != "-unscaled"
    path = case.model().fit_path("lasso", expected["lam"], standardize=standardize)
    costs = (case.sd if standardize else 1) * ~case.constant

    def objectives(rows):
        losses = np.array([loss(case, params) for params in rows]) / case.w.sum()
        return losses + path.lam * (np.abs(rows) @ costs)

    ours, theirs = objectives(path.params), objectives(expected["params"])
    assert (ours <= theirs + 1e-9).all()
    assert_allclose(ours, theirs, rtol=1e-6)
