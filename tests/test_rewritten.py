"""The same data, written another way, give the same selection, estimates and errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.tuning import CV

# A warning is part of the result, and random cases earn some; the numbers are compared anyway.
pytestmark = pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")

RIGHT = "a + b + c + d + g"
SELECTORS = ["tlp", "lasso", "alasso", "scad", "mcp", "bridge", "ridge", "elastic_net", "best"]
RULES = ["auto", "ebic", "aic", "gcv", "cp", "cr", CV("fold")]
GLMS = ["gaussian", "binomial", "poisson", "gamma", "negative_binomial"]


def draw(seed, n=90):
    """Return a frame with a response for each kind of model, and a generator."""
    rng = np.random.default_rng([ord(letter) for letter in str(seed)])
    data = pd.DataFrame(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)), columns=list("abcd"))
    data["g"] = rng.permutation(np.resize(list("pqr"), n))
    eta = 0.6 * data.a - 0.5 * data.b + 0.5 * (data.g == "q")
    data["count"], data["w"] = rng.integers(1, 5, n), rng.uniform(0.3, 3, n)
    data["fold"], data["id"] = np.arange(n) % 4, np.arange(n)
    data["gaussian"] = data["huber"] = eta + rng.standard_t(5, n)
    data["binomial"] = rng.binomial(1, special.expit(eta))
    data["poisson"] = rng.poisson(np.exp(eta))
    data["negative_binomial"] = rng.poisson(np.exp(eta) * rng.gamma(2, 1, n))
    data["gamma"] = data["inverse_gaussian"] = np.exp(eta) * rng.gamma(5, 0.2, n)
    data["tweedie"] = data["quasipoisson"] = rng.gamma(data.poisson, 1.0)
    data["s"] = rng.binomial(12, special.expit(eta))
    data["time"] = np.ceil(8 * rng.exponential(np.exp(-eta))).clip(max=20)
    data["event"] = (rng.random(n) < 0.8) & (data.time < 20)
    return data, rng


def build(kind, data, right=RIGHT, **rows):
    if kind == "cox":
        left = "Surv(start, time, event)" if "start" in data else "Surv(time, event)"
        return PenalizedCoxPH.from_formula(f"{left} ~ {right}", data, **rows)
    if kind == "huber":
        return PenalizedRLM.from_formula(f"huber ~ {right}", data, **rows)
    family = sm.families.Tweedie(var_power=1.5) if kind == "tweedie" else kind
    return PenalizedGLM.from_formula(f"{kind} ~ {right}", data, family=family, **rows)


def assert_same(models, selector, rng, rules=RULES, slopes_only=False):
    rule = rules[rng.integers(len(rules))]
    one, other = (
        model.fit_subset(tune=rule) if selector == "best" else model.fit(selector, tune=rule)
        for model in models
    )
    assert one.selected == other.selected
    names = one.selected if slopes_only else one.params.index
    assert_allclose(one.params[names], other.params[names], 1e-4, 1e-6)
    assert_allclose(one.bse[names], other.bse[names], 1e-4)


@pytest.mark.parametrize("noise", [0, 70])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
def test_debiasing_counted_repeated_shuffled_and_in_other_units(kind, noise):
    data, rng = draw((kind, noise))
    more = pd.DataFrame(rng.normal(size=(len(data), noise))).add_prefix("z")
    data, right = data.join(more), " + ".join([RIGHT, *more])
    other = data.loc[rng.permutation(data.index.repeat(data["count"]))].eval("c = 1e4 * c + 7")
    models = build(kind, data, right, freq_weights="count"), build(kind, other, right)
    one, two = (model.fit().debias(["a", "d", "g"]) for model in models)
    assert one.controls == two.controls
    assert_allclose(one.summary_frame(), two.summary_frame(), 1e-4)


@pytest.mark.parametrize("selector", SELECTORS)
class TestPairs:
    @pytest.mark.parametrize("kind", [*GLMS, "cox"])
    def test_counted_or_repeated(self, kind, selector):
        data, rng = draw((kind, selector))
        more = {"weights": "w"} if rng.random() < 0.3 else {}
        counted = build(kind, data, freq_weights="count", **more)
        repeated = build(kind, data.loc[data.index.repeat(data["count"])], **more)
        assert_same([counted, repeated], selector, rng)

    @pytest.mark.parametrize("kind", [*GLMS, "cox", "huber"])
    def test_the_unit_of_sampling_weights(self, kind, selector):
        data, rng = draw((kind, selector))
        units = 10 ** rng.uniform([-6, 2], [-2, 6])
        assert_same([build(kind, data, weights=data.w * unit) for unit in units], selector, rng)

    @pytest.mark.parametrize("seed", range(3))
    def test_trials_grouped_or_written_out(self, selector, seed):
        data, rng = draw((seed, selector), 24)
        grouped = PenalizedGLM.from_formula(f"s + I(12 - s) ~ {RIGHT}", data)
        long = data.loc[data.index.repeat(12)]
        long["binomial"] = 1 * (np.tile(np.arange(12), 24) < long.s)
        if "takes the trials" not in " ".join(str(grouped.fit("lasso").summary()).split()):
            pytest.skip("By chance the table looks overdispersed, so its rows are the units.")
        assert_same([grouped, build("binomial", long)], selector, rng)

    @pytest.mark.parametrize("seed", range(3))
    def test_follow_up_split_or_whole(self, selector, seed):
        data, rng = draw((seed, selector))
        cut = data.loc[data.index.repeat(np.ceil(data.time / 3))]
        cut["start"] = 3.0 * cut.groupby("id").cumcount()
        cut["event"] &= cut.time <= cut.start + 3
        cut["time"] = np.minimum(cut.time, cut.start + 3)
        models = [build("cox", frame, cluster="id") for frame in (data, cut)]
        assert_same(models, selector, rng, [*RULES, "cv"])

    @pytest.mark.parametrize("kind", ["gamma", "inverse_gaussian", "tweedie", "quasipoisson"])
    def test_the_unit_of_a_positive_response(self, kind, selector):
        if selector == "elastic_net":
            pytest.skip("Its two parts have different units.")
        data, rng = draw((kind, selector))
        models = [build(kind, data.assign(**{kind: data[kind] * unit})) for unit in (1, 1e3)]
        assert_same(models, selector, rng, slopes_only=True)

    @pytest.mark.parametrize("kind", ["binomial", "cox"])
    def test_a_factor_as_text_or_categorical(self, kind, selector):
        data, rng = draw((kind, selector))
        frames = data, data.astype({"g": "category"})
        assert_same([build(kind, frame) for frame in frames], selector, rng)
        res = build(kind, frames[1]).fit(lam=0)
        assert_allclose(res.predict(data), res.predict(frames[1]))
