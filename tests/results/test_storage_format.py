"""The stored format is a promise. If a test here fails, change the reader, not the files."""

import dataclasses
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import penreg
from penreg.design import Design, Encoder
from penreg.design.formula.expressions import Expression
from penreg.design.formula.layout import Block
from penreg.fitting.options import FitOptions
from penreg.report.record import ColumnNames, FitRecord, PathRecord
from penreg.solvers.problem import SolverOptions
from penreg.storage import keys as stored_keys
from penreg.storage import states as storage

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(params=range(1, storage.FORMAT + 1))
def folder(request):
    return SAVED / f"format{request.param}"


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def check(res, expected):
    new = pd.DataFrame(expected["new"])
    assert res.selected == expected["selected"]
    assert_allclose(res.params, expected["params"], rtol=1e-14)
    assert_allclose(res.bse, expected["bse"], rtol=1e-12)
    assert_allclose([res.lam, res.llf, res.bic, res.nobs], expected["statistics"], rtol=1e-14)
    assert_allclose(res.predict(new), expected["predicted"], rtol=1e-10)
    assert all(name in str(res.summary()) for name in res.selected)
    if "survival" in expected:
        assert_allclose(res.predict_survival(new, [500, 1500]), expected["survival"], rtol=1e-10)


@pytest.mark.parametrize("name", ["glm", "cox", "rlm", "subset"])
def test_saved_fits_open_whole(folder, expected, name):
    res, numbers = penreg.load(folder / f"{name}.penreg"), expected[name]
    check(res, numbers)
    assert res.resid.index[:4].tolist() == numbers["index"]
    assert_allclose(res.resid.head(4), numbers["resid"], rtol=1e-8)
    assert_allclose(res.refit().params, numbers["refit"], rtol=1e-4)
    assert res.path.params.shape == (len(res.path.table), len(res.params))


def test_a_saved_fit_without_data(folder, expected):
    res = penreg.load(folder / "cox_without_data.penreg")
    check(res, expected["cox"])
    assert res.path.table.bic[:5].tolist() == expected["cox"]["path_bic"]
    assert res.implied_level == expected["cox"]["level"]


@pytest.mark.parametrize("folder", range(2, storage.FORMAT + 1), indirect=True)
@pytest.mark.parametrize("name", ["multinomial", "ordinal", "matched", "fine_gray"])
def test_saved_fits_of_other_responses(folder, expected, name):
    res = penreg.load(folder / f"{name}.penreg")
    for each in (res, res.model.fit("lasso", res.lam)):
        found = (each.params, each.bse, each.predict()[:3])
        for values, stored in zip(found, expected[name], strict=True):
            assert_allclose(values, stored, rtol=1e-6)


@pytest.mark.parametrize("folder", range(2, storage.FORMAT + 1), indirect=True)
def test_a_saved_sparse_fit(folder, expected):
    res = penreg.load(folder / "sparse.penreg")
    assert sparse.issparse(res.model.exog)
    assert_allclose(res.resid, expected["sparse"]["resid"], atol=1e-12)
    assert_allclose(res.model.fit().params, expected["sparse"]["params"], rtol=1e-6)


def test_a_saved_pickle(folder, expected):
    things, numbers = pickle.loads((folder / "all.pickle").read_bytes()), expected["rlm"]
    check(things["results"], numbers)
    assert things["results"].bootstrap(2, kind="residual").n_failed == 0
    assert things["model"].fit(lam=0).nobs == numbers["statistics"][3]
    assert things["path"].table.cv.tolist() == numbers["path_cv"]
    assert_allclose(things["bootstrap"].bse, numbers["boot_bse"])
    errors = things["comparison"].as_frame()["bootstrap", "boot_std_err"].dropna()
    assert_allclose(errors, numbers["boot_bse"])


def test_a_file_is_json_and_arrays(tmp_path):
    penreg.load(SAVED / "format1" / "subset.penreg").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        state = json.loads(archive.read("penreg.json"), parse_constant=pytest.fail)
    assert (state["format"], state["record"]["lam"]) == (storage.FORMAT, {"$float": "nan"})
    params = np.load(tmp_path / "fit", allow_pickle=False)[state["record"]["params"]["$array"]]
    assert params.tolist() == penreg.load(tmp_path / "fit").params.tolist()


LABELS = "names intercept labelled classes term_names term_sizes term_columns"
EXPRESSION = "code columns bare stateful opaque mixes_rows recipes learnt python"
LAYOUT = {
    "": "format type record penalty tune use_t implied_level path call model",
    "record": """labels encoder kind response_name formula nobs n_missing n_weightless needs params
        kept cov_root cov_type n_clusters dispersion size llf aic bic lam selector shape method
        tuned_by score converged kkt facts notes""",
    "record/labels": LABELS,
    "record/encoder": """names named constant sources arguments vectors strata_labels blocks factors
        per_row column_types response_levels causes""",
    "record/encoder/blocks/0": "start keys widths codings",
    "record/encoder/factors/center(age)": "expression levels width",
    "record/encoder/factors/center(age)/expression": EXPRESSION,
    "record/encoder/factors/center(age)/expression/recipes/center": "how",
    "record/encoder/per_row/offset/0": EXPRESSION,
    "penalty": "name arguments",
    "tune": "name arguments",
    "path": """selector shape_name lam shape columns coef spread chosen rule_column rule_label table
        call""",
    "path/chosen": "row lam shape",
    "path/table": "lam shape size df llf aic bic ebic converged",
    "call": """penalty rule screen weights lams groups scale search n_lam lam_min_ratio refit
        standardize method maxiter tol n_jobs progress cov_type clusters use_t firth
        hierarchy crossed bounds max_size""",
    "model": """kind options labels encoder exog response response_name success rows strata_labels
        n_missing n_weightless formula n_given index positions gaps variables copies""",
    "model/labels": LABELS,
    "model/index": "type start stop step names",
}
OWN_LAYOUT = {
    "PenalizedGLM": {
        "record/facts": """family link link_name link_power shape inferred success deviance
            pearson_chi2 settings""",
        "model/options/stored": "family link_name link_power shape quasi inferred",
    },
    "PenalizedCoxPH": {
        "record/facts": """ties n_events n_strata concordance baseline_strata baseline_times
            baseline_hazard baseline_reference concordance_se event settings""",
        "model/options": "ties",
    },
    "PenalizedRLM": {
        "record/facts": "norm tuning scale settings",
        "model/options/stored": "norm tuning",
    },
}


@pytest.mark.parametrize("model", OWN_LAYOUT)
def test_the_keys_of_a_state(model):
    formula, data = "bwt ~ center(age) + offset(ui)", penreg.datasets.load("birthwt")
    res = getattr(penreg, model).from_formula(formula, data).fit("lasso", tune="bic")
    assert len(res.path)
    state = storage.state_of(res)
    for place, keys in (LAYOUT | OWN_LAYOUT[model]).items():
        part = state
        for step in filter(None, place.split("/")):
            part = part[int(step) if step.isdigit() else step]
        assert set(part) == set(keys.split()), place
    learnt = state["record"]["encoder"]["factors"]["center(age)"]["expression"]["learnt"]
    assert [key for key, _ in learnt[0]["dict"]] == ["mean", "spread"]


@pytest.mark.parametrize(
    ("kind", "stored", "others"),
    [
        (FitRecord, stored_keys._RECORD, "labels encoder"),
        (ColumnNames, (), "names terms intercept labelled classes"),
        (
            Design,
            stored_keys._DESIGN,
            "exog names terms intercept labelled encoder _selection _table",
        ),
        (Encoder, stored_keys._ENCODER, "blocks factors per_row"),
        (Block, stored_keys._BLOCK, ""),
        (Expression, stored_keys._EXPRESSION, "_live"),
        (FitOptions, stored_keys._OPTIONS, "penalty rule screen controls"),
        (SolverOptions, stored_keys._CONTROLS, ""),
        (PathRecord, stored_keys.PATH, ""),
    ],
)
def test_no_field_is_forgotten(kind, stored, others):
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert set(fields) == {*stored, *others.split()}


def test_stored_options_keep_their_names_and_arguments():
    options = {
        "TLP": "l1_ratio tau", "SCAD": "l1_ratio a", "MCP": "l1_ratio gamma", "Bridge": "q",
        "ElasticNet": "l1_ratio", "RelaxedLasso": "gamma",
        "AdaptiveLasso": "gamma initial", "Lasso": "", "Ridge": "", "Hard": "", "ClippedL1": "",
        "Garrote": "", "Dantzig": "", "AIC": "", "BIC": "", "Cp": "", "GCV": "", "GIC": "weight",
        "EBIC": "gamma", "CV": "folds rule seed measure", "ConfidenceRegion": "level kind",
        "PValue": "enter remove", "Screen": "keep how",
    }  # fmt: skip
    for name, arguments in options.items():
        fields = dataclasses.fields(stored_keys._option_class(name))
        assert [field.name for field in fields] == arguments.split()
