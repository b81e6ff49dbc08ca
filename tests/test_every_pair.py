"""Every model goes with every penalty and every tuning rule, or says what to use instead."""

from functools import cache

import numpy as np
import pytest
from oracles import kkt_residual, mle, simulate

from penreg import penalties, tuning

KINDS = ["gaussian", "binomial", "poisson", "cox", "huber", "lad"]
PENALTIES = [getattr(penalties, name)() for name in penalties.__all__ if name != "Penalty"]
RULES = {name: name for name in ("auto", "ebic", "bic", "aic", "cp", "gcv", "cr")} | {
    "gic": tuning.GIC(3),
    "cv": tuning.CV(3),
    "cv 1se": tuning.CV(3, "1se"),
    "wald": tuning.ConfidenceRegion(kind="wald"),
    "p-value": tuning.PValue(),
}


@cache
def small(kind):
    case = simulate(kind, 120, 4, rho=0)
    return case, case.model()


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("penalty", PENALTIES, ids=lambda penalty: type(penalty).__name__)
@pytest.mark.parametrize("kind", KINDS)
def test_a_valid_fit_or_advice(kind, penalty, rule):
    case, model = small(kind)
    is_dantzig = isinstance(penalty, penalties.Dantzig)
    if (is_dantzig and kind != "gaussian") or rule == "p-value":
        with pytest.raises(ValueError, match=r'Use penalty="lasso"|fit_subset'):
            model.fit(penalty, tune=RULES[rule])
        return
    res = model.fit(penalty, tune=RULES[rule])
    assert res.converged and "x1" in res.selected
    assert np.isfinite(res.bse[res.params != 0]).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    if is_dantzig:
        scores = (case.centred / case.sd).T @ (case.y - res.fittedvalues) / len(case.y)
        assert np.abs(scores).max() == pytest.approx(res.lam, rel=1e-6)
    elif isinstance(penalty, penalties.RelaxedLasso):
        lasso, share = model.fit("lasso", res.lam), res.penalty.gamma
        refit = np.zeros(len(res.params))
        refit[lasso.params != 0] = mle(case.columns(lasso.params != 0), res.scale)
        assert kind == "lad" or np.allclose(
            res.params, share * lasso.params + (1 - share) * refit, 0, 1e-6
        )
    else:
        assert kkt_residual(case, res) < 1e-6
