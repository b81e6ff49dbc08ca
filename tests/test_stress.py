"""Small hard problems end in an optimal fit, a named warning or a clear error."""

import traceback
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from oracles import Case, kkt_residual, lam_max, simulate
from scipy import special

import penreg
from penreg.exceptions import PenregWarning, SeparationWarning, TuningWarning
from penreg.tuning import CV, ConfidenceRegion

KINDS = ["gaussian", "binomial", "poisson", "cox", "huber", "lad"] * 3
KINDS += ["gamma", "quasipoisson", "negative_binomial", "inverse_gaussian"]
PLAIN = ["lasso", "tlp", "scad", "mcp", "hard", "clipped_l1", "ridge", "elastic_net", "bridge"]
RULES = ["auto", "auto", "ebic", "bic", "aic", "cp", "gcv", "cr", CV(3), CV(4, "1se")]
RULES += [ConfidenceRegion(kind="wald")]


def hard_columns(rng, n, p):
    """Return columns of mixed shapes, some of them empty, copied or collinear."""
    draws = [
        lambda: rng.normal(size=n),
        lambda: rng.standard_cauchy(n),
        lambda: rng.lognormal(0, 2, n),
        lambda: rng.integers(0, 3, n),
        lambda: rng.random(n) < 0.15,
    ]
    shapes = rng.dirichlet([1.5, 0.3, 0.3, 0.5, 0.5])
    X = np.column_stack([draws[rng.choice(5, p=shapes)]() for _ in range(p)]).astype(float)
    if p > 3:
        a, b, c = rng.permutation(p)[:3]
        nearly = X[:, b] + 1e-3 * rng.normal(size=n)
        X[:, a] = [0, -2 * X[:, b], X[:, b] + X[:, c], nearly, X[:, a], X[:, a]][rng.integers(6)]
    X[:, np.ptp(X, axis=0) == 0] = 0  # any other constant would count as an intercept
    return X


def hard_case(rng):
    kind, n = str(rng.choice(KINDS)), int(rng.choice([3, 4, 5, 7, 10, 15, 25, 40]))
    p = int(rng.choice([1, 2, 5, max(n // 2, 1), n - 2, n - 1, n, 2 * n]))
    X = hard_columns(rng, n, p)
    Z = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
    eta = Z[:, :3] @ rng.normal(0, rng.choice([0.01, 1, 3]), min(p, 3))
    weights = rng.lognormal(0, 1, n) if rng.random() < 0.25 else None
    offset = rng.normal(size=n) if rng.random() < 0.2 and kind not in ("huber", "lad") else None
    if kind == "cox":
        time = rng.exponential(np.exp(-eta))
        time = np.ceil(np.minimum(time, 3)) if rng.random() < 0.4 else time
        status = (rng.random(n) < rng.choice([0.2, 0.7, 1])).astype(int)
        entry = time * rng.uniform(0, 0.9, n) if rng.random() < 0.2 else None
        strata = rng.integers(0, 3, n) if rng.random() < 0.2 else None
        return Case(kind, time, X, offset, weights, status, entry, strata)
    mean = np.exp(np.clip(eta, -5, 5) + rng.choice([-1, 1, 14]))
    if kind == "binomial":
        y = rng.random(n) < special.expit(eta - rng.choice([0, 2]))
    elif kind in ("gamma", "inverse_gaussian"):
        y = mean * rng.gamma(2, 0.5, n)
    elif kind in ("gaussian", "huber", "lad"):
        y = eta + rng.standard_t(rng.choice([1, 30]), n)
        y = y.round() if rng.random() < 0.3 else y
    else:
        y = rng.poisson(mean * (rng.gamma(2, 0.5, n) if kind != "poisson" else 1))
    return Case(kind, y.astype(float), np.c_[np.ones(n), X], offset, weights)


def hard_call(rng, case):
    """Return the name of a way to fit, and its arguments."""
    p = case.X.shape[1]
    options = {"tune": RULES[rng.integers(len(RULES))]}
    if rng.random() < 0.15:
        options["group_by"] = np.r_[-1, np.arange(p - 1) // 2]
    if rng.random() < 0.1:
        options["screen"] = penreg.tuning.Screen(how=str(rng.choice(["marginal", "forward"])))
    if rng.random() < 0.12 and p < 12:
        search = str(rng.choice(["best", "forward", "backward", "both"]))
        return "fit_subset", options | {"search": search}
    options["penalty"] = str(rng.choice([*PLAIN, "tlp", "lasso", "alasso", "alasso", "garrote"]))
    if rng.random() < 0.2:
        options["lam"] = float(rng.choice([0, 0, 1e-3, 0.1]))
    return "fit", options


def outcome(step):
    """Return what `step` gives, or None after an error of penreg's own; and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", PenregWarning)
        try:
            return step(), [w.message for w in caught]
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(penreg.__file__).parent in Path(last.filename).parents
            if type(error) is not ValueError or not (is_ours and last.line.startswith("raise")):
                raise
            return None, [error]


def check_fit(case, res, warned):
    assert np.isfinite(res.params).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    assert not np.isnan(res.predict(case.X, offset=case.offset)).any()
    if not warned:
        assert res.converged and np.isfinite(res.llf)
        assert np.isfinite(res.bse[res.params != 0]).all()


def check_optimal(case, res, options):
    """Check the KKT conditions wherever the oracle knows the penalty's weights."""
    if options.get("penalty") not in PLAIN or options.keys() & {"group_by", "screen"}:
        return
    empty = ~case.X.any(axis=0)
    assert not res.params[empty].any()
    case = case.columns(~empty)
    if case.kind == "negative_binomial":
        case = replace(case, kind=res.family)
    if case.constant.all() or not lam_max(case, res.scale) > 1e-8:
        return
    penalty = res.penalty if res.lam else penreg.penalties.Lasso()
    fit = SimpleNamespace(params=res.params[~empty], lam=res.lam, scale=res.scale, penalty=penalty)
    assert kkt_residual(case, fit) < 1e-5


def run_case(seed):
    """Run one hard problem through the fit and what may follow it; return the fit's messages."""
    rng = np.random.default_rng(seed)
    case = hard_case(rng)
    method, options = hard_call(rng, case)
    res, messages = outcome(lambda: getattr(case.model(), method)(**options))
    if res is None:
        return messages
    check_fit(case, res, messages)
    if res.converged and not any("Left out" in str(message) for message in messages):
        with np.errstate(all="ignore"):
            check_optimal(case, res, options)
    extra = rng.integers(8)
    if extra == 0:
        refit, warned = outcome(res.refit)
        if refit is not None:
            check_fit(case, refit, warned)
    elif extra == 1:
        kind = str(rng.choice(["pairs", "pairs", "parametric", "residual"]))
        boot, warned = outcome(lambda: res.bootstrap(4, kind))
        if boot is not None:
            assert outcome(lambda: str(boot.summary()))[0]
            assert warned or np.isfinite(boot.bse).all()
    elif extra == 2:
        table = outcome(lambda: res.path.params)[0]
        assert table is None or np.isfinite(table).all()
        level = outcome(lambda: res.implied_level)[0]
        assert level is None or not (level < 0 or level > 1)
    return messages


# The last seeds reach a separated fold, an underflowing information and runaway Cox fits.
@pytest.mark.parametrize("seed", [*range(150), 407, 548, 738, 1200, 1961, 4529, 5501])
def test_a_hard_problem_ends_well(seed):
    for message in run_case(seed):
        assert str(message).endswith((".", "?"))


def hard_model(rng):
    """Return a way to build a model from a small frame with gaps and rare levels, and the frame."""
    n = int(rng.choice([4, 6, 10, 20, 40]))
    data = pd.DataFrame(hard_columns(rng, n, 4), columns=list("abcd")).assign(
        g=rng.choice(list("pqrs"), n, p=[0.05, 0.5, 0.4, 0.05]),
        w=rng.integers(0, 4, n),
        site=rng.integers(0, rng.choice([2, 5, n]), n),
        event=rng.random(n) < 0.6,
        time=rng.integers(0, 6, n),
    )
    data["y"] = data.time + 3 * (data.g == "q") + rng.standard_t(2, n)
    data["a"] = data.a.mask(rng.random(n) < 0.05)
    cls, left, weights, options = [
        (penreg.PenalizedGLM, "y", "freq_weights", {}),
        (penreg.PenalizedGLM, "event", "freq_weights", {}),
        (penreg.PenalizedGLM, "time + w", None, {}),
        (penreg.PenalizedGLM, "time", "freq_weights", {"family": "poisson"}),
        (penreg.PenalizedCoxPH, "Surv(time, event)", "weights", {}),
        (penreg.PenalizedCoxPH, "Surv(time, event)", None, {"strata": "g", "ties": "breslow"}),
        (penreg.PenalizedRLM, "y", "weights", {"M": str(rng.choice(["huber", "lad"]))}),
    ][rng.integers(7)]
    options |= {weights: "w"} if weights and rng.random() < 0.4 else {}
    options |= {"cluster": "site"} if rng.random() < 0.3 else {}
    right = rng.choice(
        ["b", "a + b + c + g", "0 + b + g", "0 + a + b", "g * b + d", "b + bs(c, df=4)"]
    )
    return lambda: cls.from_formula(f"{left} ~ {right}", data, **options), data


def run_formula(seed):
    """Run one small frame through the less usual arguments and the methods of its results."""
    rng = np.random.default_rng(seed)
    build, data = hard_model(rng)
    choices = {
        "tune": RULES,
        "lam": [0, 0.05, [1e-4, 0.01], 1e6],
        "unpenalized": ["b"],
        "group_by": ["terms"],
        "screen": [1],
        "standardize": [False],
        "method": ["lqa", "lsa"],
        "cov_type": ["nonrobust", "fan_li", "HC1"],
    }
    options = {k: v[rng.integers(len(v))] for k, v in choices.items() if rng.random() < 0.2}
    penalty = str(rng.choice([*PLAIN, "tlp", "alasso", "garrote", "dantzig"]))
    res, messages = outcome(lambda: build().fit(penalty, **options))
    if res is None:
        return messages
    assert np.isfinite(res.params).all()
    assert messages or (res.converged and np.isfinite(res.bse[res.params != 0]).all())
    steps = [
        lambda: str(res.summary()),
        lambda: res.get_prediction(data).summary_frame(),
        lambda: res.predict_survival(data) if hasattr(res, "concordance") else res.fittedvalues,
        lambda: str(penreg.compare({"fit": res, "refit": res.refit()})),
    ]
    slow = [
        lambda: str(res.bootstrap(3, retune=bool(seed % 2)).summary()),
        lambda: (res.path.table, res.path.select("aic"), res.implied_level),
    ]
    for step in [*steps, *slow[seed % 5 :][:1]]:
        outcome(step)
    return messages


@pytest.mark.parametrize("seed", [*range(60), 1333])
def test_a_hard_frame_ends_well(seed):
    for message in run_formula(seed):
        assert str(message).endswith((".", "?"))


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "scad", "mcp", "hard", "bridge"])
@pytest.mark.parametrize("kind", ["gaussian", "huber", "lad"])
@pytest.mark.parametrize("p", [8, 120])
def test_one_huge_coefficient_does_not_hide_small_ones(p, kind, penalty):
    case = simulate("gaussian", 100, p, rho=0)
    small = case.X[:, 1] / case.sd[1] - case.X[:, 2] / case.sd[2]
    res = replace(case, kind=kind, y=case.y + small + 1e6 * case.X[:, 7]).model().fit(penalty)
    assert {"x1", "x2", "x7"} <= set(res.selected)


@pytest.mark.parametrize("tune", ["auto", "bic", "aic", "gcv", "cp"])
@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "scad"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber"])
def test_noise_with_p_just_below_n_is_not_fitted_in_silence(kind, penalty, tune):
    case = simulate(kind, 30, 28)
    case.X = simulate(kind, 30, 28, seed=1).X
    res, messages = outcome(lambda: case.model().fit(penalty, tune=tune))
    assert len(res.selected) < 15 or any(
        isinstance(m, TuningWarning | SeparationWarning) for m in messages
    )
