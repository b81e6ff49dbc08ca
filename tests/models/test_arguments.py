"""Wrong arguments and invalid responses get errors that say what to change."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import simulate, stored_frame

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM, penalties, tuning
from penreg.exceptions import ConvergenceWarning, SeparationWarning


@pytest.mark.parametrize(
    ("arguments", "error", "advice"),
    [
        ({"penalty": "laso"}, ValueError, "lasso"),
        ({"penalty": "dantzig"}, ValueError, "Gaussian.*lasso"),
        ({"tune": "bci"}, ValueError, "bic"),
        ({"tune": tuning.ConfidenceRegion(kind="f")}, ValueError, 'kind="lr"'),
        ({"tune": tuning.CV(500)}, ValueError, "189"),
        ({"tune": tuning.CV([1, 2])}, ValueError, "folds"),
        ({"alpha": 0.1}, TypeError, "alpha"),
        ({"lam": -1}, ValueError, "at least 0"),
        ({"lam": np.nan}, ValueError, "at least 0"),
        ({"lam": []}, ValueError, "lam"),
        ({"lam": "cv"}, TypeError, 'tune="cv"'),
        ({"unpenalized": "smok"}, ValueError, "smoke"),
        ({"penalty_weights": [1, 2]}, ValueError, "10 columns"),
        ({"penalty_weights": {"age": -1}}, ValueError, "at least 0"),
        ({"group_by": "term"}, ValueError, "terms"),
        ({"penalty": "garrote", "group_by": "terms"}, ValueError, "alasso"),
        ({"screen": 0}, ValueError, "screen"),
        ({"scale": -1}, ValueError, "positive"),
        ({"method": "newton"}, ValueError, "shooting"),
        ({"cov_type": "robust"}, ValueError, "sandwich"),
        ({"cov_type": "cluster"}, ValueError, "groups"),
        ({"cov_kwds": {"groups": np.arange(189)}}, ValueError, 'cov_type="cluster"'),
        ({"maxiter": 0}, ValueError, "maxiter"),
        ({"tol": 0}, ValueError, "tol"),
        ({"standardize": "no"}, TypeError, "True or False"),
    ],
)
def test_wrong_fit_arguments(birth_model, arguments, error, advice):
    with pytest.raises(error, match=advice):
        birth_model.fit(**arguments)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (penalties.SCAD, "a", 2),
        (penalties.MCP, "gamma", 1),
        (penalties.TLP, "tau", -1),
        (penalties.Bridge, "q", 1.5),
        (penalties.ElasticNet, "l1_ratio", 2),
        (penalties.AdaptiveLasso, "gamma", 0),
        (penalties.AdaptiveLasso, "initial", "ols"),
        (tuning.CV, "folds", 1),
        (tuning.CV, "rule", "2se"),
        (tuning.ConfidenceRegion, "level", 95),
        (tuning.EBIC, "gamma", -1),
        (tuning.GIC, "weight", -1),
        (tuning.Screen, "how", "backward"),
    ],
)
def test_wrong_settings_are_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})


def test_names_may_have_any_letter_case(birth_model):
    assert birth_model.fit("SCAD", tune="BIC").penalty == penalties.SCAD()


@pytest.mark.parametrize(
    ("model", "left", "arguments", "advice"),
    [
        (PenalizedGLM, "poisson", {"family": "binomial"}, "0 and 1.*Recode"),
        (PenalizedGLM, "gaussian", {"family": "poisson"}, "at least 0.*gaussian"),
        (PenalizedGLM, "poisson", {"family": "gamma"}, "positive.*Tweedie"),
        (PenalizedGLM, "poisson", {"family": "poison"}, "poisson"),
        (PenalizedGLM, "gamma", {"family": "tweedie"}, "power"),
        (PenalizedGLM, "successes + failures", {"family": "poisson"}, r"I\(a \+ b\)"),
        (PenalizedGLM, "binomial", {"family": "binomial", "exposure": "w"}, "log link"),
        (PenalizedGLM, "gaussian", {"var_weights": "off"}, "var_weights"),
        (PenalizedGLM, "I(0 * gaussian)", {}, "every row"),
        (PenalizedRLM, "gaussian", {"M": "tukey"}, "huber"),
        (PenalizedCoxPH, "Surv(stop, event)", {"ties": "exact"}, "efron"),
        (PenalizedCoxPH, "Surv(stop - 3, event)", {}, "(?i)negative.*row"),
        (PenalizedCoxPH, "Surv(start + 1, stop, event)", {}, "start.*row"),
        (PenalizedCoxPH, "Surv(stop, event > 1)", {}, "(?i)no event"),
        (PenalizedCoxPH, "Surv(stop, event + 1)", {}, "2.*=="),
    ],
)
def test_invalid_models(model, left, arguments, advice):
    with pytest.raises(ValueError, match=advice):
        model.from_formula(f"{left} ~ x1 + x2", stored_frame(), **arguments).fit()


def test_only_convex_robust_norms_are_taken():
    case = simulate("huber")
    with pytest.raises(TypeError, match="HuberT"):
        PenalizedRLM(case.y, case.X, sm.robust.norms.TukeyBiweight())


@pytest.mark.parametrize(
    ("arguments", "advice"), [({"lam": 0}, "positive"), ({"method": "lqa"}, "shooting")]
)
def test_what_needs_the_unpenalized_fit_refuses_wide_data(arguments, advice):
    with pytest.raises(ValueError, match=advice):
        simulate("gaussian", 20, 40).model().fit("lasso", **arguments)


@pytest.mark.parametrize("lam", [0, 0.001])
@pytest.mark.parametrize("kind", ["binomial", "poisson", "cox"])
def test_a_fit_that_does_not_converge_warns_and_says_so(kind, lam):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = simulate(kind).model().fit("lasso", lam, maxiter=1, tol=1e-14)
    assert res.converged is False


def test_separation_warns_and_gives_firths_estimates():
    case = simulate("binomial", 100, 2)
    case.X = np.c_[case.X, (case.y == 1) & (np.arange(100) < 20)]
    with pytest.warns(SeparationWarning, match="x3"):
        res = case.model().fit(lam=0)
    assert res.converged is False
    assert np.isfinite(res.bse).all()
    assert abs(res.params[-1]) < 6


def follow(model, error, **arguments):
    """Make a call that is refused, then the one that its error spells out."""
    with pytest.raises(error) as caught:
        model.fit(**arguments)
    advice = re.search(r"[Pp]ass (\w+=.+) (to fit\(\)|instead)\.", str(caught.value))[1]
    return eval(f"model.fit({advice})", {"model": model, "penreg": penreg})


@pytest.mark.parametrize("argument", ["lam", "tune", "penalty"])
@pytest.mark.parametrize(
    ("word", "rule"), [("1se", "1se"), ("lambda.1se", "1se"), ("lambda_min", "min"), ("min", "min")]
)
def test_glmnets_names_lead_to_cross_validation(argument, word, rule):
    error = TypeError if argument == "lam" else ValueError
    assert follow(simulate("gaussian").model(), error, **{argument: word}).tune.rule == rule


@pytest.mark.parametrize("word", [*tuning.CV.registry, *penalties.Lasso.registry])
def test_a_name_given_as_lam_leads_to_its_own_argument(word):
    assert follow(simulate("gaussian").model(), TypeError, lam=word).converged
