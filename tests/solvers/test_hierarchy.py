"""No interaction without its margins, on every route to a fit."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM

MODELS = {
    "gaussian": (PenalizedGLM, "y"),
    "binomial": (PenalizedGLM, "I(y > 0)"),
    "cox": (PenalizedCoxPH, "Surv(time)"),
    "huber": (PenalizedRLM, "y"),
}
RIGHT = "(a + b + c + d)^2"


def draw(seed=0, n=300):
    """The margins of a:b have no effect, so that a plain fit drops them."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    eta = frame.a * frame.b + 0.8 * frame.c
    more = {"g": rng.choice(list("pqr"), n), "count": rng.integers(1, 4, n)}
    return frame.assign(y=eta + rng.normal(size=n), time=rng.exponential(np.exp(-eta)), **more)


def model(name="gaussian", right=RIGHT, frame=None, **more):
    kind, left = MODELS[name]
    return kind.from_formula(f"{left} ~ {right}", draw() if frame is None else frame, **more)


def is_hierarchical(names):
    parts = [name.split(":") for name in names]
    lower = (c for own in parts for k in range(1, len(own)) for c in itertools.combinations(own, k))
    return all(":".join(margin) in names for margin in lower)


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "scad", "mcp", "alasso", "elastic_net"])
@pytest.mark.parametrize("name", MODELS)
def test_no_fit_of_a_path_breaks_it(name, penalty):
    path = model(name, "(a + b + c + d)^3").fit_path(penalty, hierarchy=True, n_lam=30)
    kept = path.params != 0
    assert all(is_hierarchical(list(kept.columns[row])) for row in kept.to_numpy())
    assert kept["a:b"].any()


@pytest.mark.parametrize("tune", ["auto", "aic", "cv", "gcv"])
@pytest.mark.parametrize("name", ["gaussian", "binomial", "cox"])
def test_tuned_fits(name, tune):
    res = model(name).fit(tune=tune, hierarchy=True)
    assert {"a", "b", "c", "a:b"} <= set(res.selected)
    assert is_hierarchical(res.selected)
    assert res.converged


def test_the_summary_names_the_option():
    assert "a:b'; hierarchy=True" in " ".join(str(model().fit().summary()).split())
    assert "hierarchy=True" not in str(model().fit(hierarchy=True).summary())
    split = model(right="ns(c, 5)").fit("lasso", 0.3)
    assert 'group_by="terms" keeps a spline' in " ".join(str(split.summary()).split())


@pytest.mark.parametrize("lam", [0.3, 0.1, 0.03])
def test_the_margins_are_part_of_the_problem(lam):
    """The margins of a kept interaction have no penalty, so their scores vanish."""
    frame = draw()
    res = model().fit("lasso", lam, hierarchy=True)
    assert "a:b" in res.selected
    assert_allclose(frame[["a", "b"]].T @ res.resid / len(frame), 0, atol=1e-7)
    assert abs((frame.a * frame.b) @ res.resid) / len(frame) > 0.8 * lam


@pytest.mark.parametrize("search", ["best", "forward", "backward", "both"])
@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_subsets(name, search):
    """As in R's step, a forward search comes to an interaction only by way of its margins."""
    want = ["c"] if search == "forward" else ["a", "b", "c", "a:b"]
    assert model(name).fit_subset(search, "bic", hierarchy=True).selected == want


@pytest.mark.parametrize("seed", range(3))
def test_the_best_subset_is_that_of_brute_force(seed):
    own = model(frame=draw(seed, 40))
    exog = pd.DataFrame(own.exog, columns=own.exog_names)
    subsets = (s for k in range(11) for s in itertools.combinations(own.exog_names[1:], k))
    aic = {
        s: sm.OLS(own.endog, exog[["Intercept", *s]]).fit().aic
        for s in subsets
        if is_hierarchical(s)
    }
    assert tuple(own.fit_subset("best", "aic", hierarchy=True).selected) == min(aic, key=aic.get)


def test_a_swap_search_keeps_it():
    res = model(right="(a + b + c + d + count + time)^3").fit_subset(hierarchy=True)
    assert "a:b" in res.selected
    assert is_hierarchical(res.selected)


@pytest.mark.parametrize("right", ["poly(a, 3)", "a + I(a^2) + I(a^3)"])
def test_no_power_without_the_lower_ones(right):
    frame = draw().assign(a=np.linspace(-2, 2, 300), y=lambda f: f.a**3 + f.d)
    own = model(right=right, frame=frame)
    assert len(own.fit().selected) < 3
    assert (
        len(own.fit(hierarchy=True).selected) == len(own.fit_subset(hierarchy=True).selected) == 3
    )


@pytest.mark.parametrize("group_by", [None, "terms"])
def test_a_factor_is_a_whole_margin(group_by):
    frame = draw().assign(y=lambda f: 2 * f.a * (f.g == "q") + f.d)
    res = model(right="g * a + b", frame=frame).fit(hierarchy=True, group_by=group_by)
    assert {"g[T.q]", "g[T.r]", "a", "g[T.q]:a"} <= set(res.selected)


def test_forced_and_excluded_columns():
    assert {"c", "d"} <= set(model().fit(hierarchy=True, unpenalized="c:d").selected)
    assert "a:b" not in model().fit(hierarchy=True, penalty_weights={"a": np.inf}).selected
    assert is_hierarchical(model().fit(hierarchy=True, screen=2).selected)


@pytest.mark.parametrize("penalty", ["tlp", "lasso"])
@pytest.mark.parametrize("name", ["gaussian", "binomial", "cox"])
def test_the_same_data_written_another_way(name, penalty):
    frame = draw(1)
    want = model(name, frame=frame, freq_weights="count").fit(penalty, hierarchy=True)
    rows = frame.loc[frame.index.repeat(frame["count"])].sample(frac=1, random_state=0)
    moved = rows.assign(a=rows.a * 1000 + 5000, c=rows.c - 20)
    found = model(name, frame=moved).fit(penalty, hierarchy=True)
    assert found.selected == want.selected
    assert_allclose(found.llf, want.llf, 1e-6)


def test_refits_replicates_and_files_keep_it():
    model().fit(hierarchy=True).save(file := io.BytesIO())
    file.seek(0)
    res = penreg.load(file)
    assert res.refit().selected == res.selected == ["a", "b", "c", "a:b"]
    draws = res.bootstrap(10).draws != 0
    assert all(is_hierarchical(list(draws.columns[row])) for row in draws.to_numpy())


def test_refusals():
    with pytest.raises(ValueError, match="from_formula"):
        PenalizedGLM(draw().y, draw()[["a", "b"]]).fit(hierarchy=True)
    with pytest.raises(ValueError, match="default method"):
        model().fit(hierarchy=True, method="lqa")
