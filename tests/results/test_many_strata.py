"""Survival curves cost as much as the rows asked for, however many strata there are."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penreg import PenalizedCoxPH
from penreg.results import hazards

PAIRS = 20_000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2 * PAIRS)
    time = rng.exponential(np.exp(-x))
    return pd.DataFrame({"x": x, "time": time, "event": 1, "pair": np.arange(2 * PAIRS) // 2})


@pytest.fixture(scope="module")
def res(data):
    return PenalizedCoxPH.from_formula("Surv(time, event) ~ x + strata(pair)", data).fit(lam=0)


def test_one_row_needs_only_its_stratum(res, data):
    pair = data[data.pair == 777].sort_values("time")
    tracemalloc.start()
    try:
        curve = res.predict_survival(pair.iloc[:1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6
    risk = np.exp(res.params["x"] * pair.x.to_numpy())
    hazard = np.cumsum([1 / risk.sum(), 1 / risk[1]])
    assert_allclose(curve.loc[pair.time].iloc[:, 0], np.exp(-risk[0] * hazard))


def test_tables_beyond_the_memory_are_refused(res, data, monkeypatch):
    monkeypatch.setattr(hazards, "largest_design", lambda: 4e9)
    with pytest.raises(ValueError, match="fewer rows or times"):
        res.predict_survival(data)
    assert res.predict_survival(data, times=[1, 2]).shape == (2, len(data))
    with pytest.raises(ValueError, match=r"20,000 strata is too large.*Predicting for some rows"):
        _ = res.baseline_cumulative_hazard
