import numpy as np
import pandas as pd
import pytest

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM


@pytest.fixture(scope="module")
def data():
    return penreg.datasets.load("birthwt")


@pytest.fixture(scope="module")
def model(data):
    return PenalizedGLM.from_formula("low ~ . - bwt", data)


def prose(table):
    return " ".join(str(table).split())


def test_frame_holds_the_fits_numbers(model):
    tlp, boot = model.fit("tlp"), model.fit("lasso", 0.03).bootstrap(5)
    table = penreg.compare({"TLP": tlp, "lasso": boot})
    frame, names = table.as_frame(), model.exog_names
    pd.testing.assert_frame_equal(frame, table.summary_frame())
    np.testing.assert_array_equal(frame.loc[names, "TLP"], np.c_[tlp.params, tlp.bse])
    np.testing.assert_array_equal(frame.loc[names, ("lasso", "boot_std_err")], boot.bse)
    assert frame["TLP", "coef"].iloc[len(names) :].to_dict() == {
        "Chosen lam": tlp.lam,
        "Chosen tau": tlp.penalty.tau,
        "Observations": 189,
        "Size of model": 3,
        "Log-likelihood": tlp.llf,
        "BIC": tlp.bic,
    }


def test_every_format_shows_the_same_table(model):
    table = penreg.compare({"TLP": model.fit("tlp"), "subset": model.fit_subset()})
    assert repr(table) == table.as_text()
    for text in table.as_text(), table._repr_html_(), table.as_latex(), table.as_csv():
        for part in ["TLP", "subset", "-0.0171", "0.0077", "236.931", "236.867", "ftv"]:
            assert part in text
        assert "nan" not in text
    assert "(0.0077)" in table.as_text()
    assert "(0.0077)" not in table.as_csv()  # a spreadsheet would read it as negative
    assert "different rows" not in prose(table)


def test_many_fits_wrap_into_panels(model):
    fits = {f"{'a long label ' * k}fit{k}": model.fit("lasso", 0.01 * k) for k in range(1, 9)}
    text = str(penreg.compare(fits))
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("Intercept") > 1
    for k, res in enumerate(fits.values(), 1):
        assert f"fit{k}" in text
        assert f"{res.bic:.3f}" in text


def test_columns_line_up_by_name(data):
    one = PenalizedGLM.from_formula("low ~ lwt + age", data).fit(lam=0)
    other = PenalizedGLM.from_formula("low ~ ht + lwt", data).fit(lam=0)
    table = penreg.compare({"one": one, "other": other})
    assert table.as_frame().loc["lwt", ("other", "coef")] == other.params["lwt"]
    assert np.isnan(table.as_frame().loc["age", ("other", "coef")])
    cells = {row[0]: row[1:] for row in table.tables[0].data}
    assert cells["ht"] == ["", "", f"{other.params['ht']:.4f}", f"({other.bse['ht']:.4f})"]


def test_different_rows_are_noted(data):
    def said(*frames):
        fits = [PenalizedGLM.from_formula("low ~ lwt", frame).fit(lam=0) for frame in frames]
        return "different rows" in prose(penreg.compare(dict(enumerate(fits))))

    assert said(data, data.iloc[1:])
    assert said(data.iloc[1:], data.drop(index=1))
    assert said(data.iloc[1:].reset_index(), data.iloc[:-1].reset_index())
    assert not said(data, data.iloc[::-1])


def test_different_likelihoods_are_noted(model, data):
    cox = PenalizedCoxPH.from_formula("Surv(bwt, low) ~ lwt", data).fit(lam=0)
    table = penreg.compare({"cox": cox, "glm": model.fit()})
    assert "likelihoods differ" in prose(table)
    assert table.as_frame().index[0] == "Intercept"


def test_wide_fits_show_what_some_fit_keeps():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((50, 200))
    res = PenalizedGLM(5 * x[:, 7] + rng.standard_normal(50), x).fit("lasso", 2.0)
    assert res.selected == ["x8"]
    assert "199 columns that no fit keeps" in prose(penreg.compare({"a": res}))
    assert "x200" in prose(penreg.compare({"a": res}, dropped=True))
    assert "x200" in penreg.compare({"a": res}).as_frame().index


def test_bad_arguments(model):
    res = model.fit(lam=0)
    with pytest.raises(TypeError, match="dict of results"):
        penreg.compare([res])
    with pytest.raises(ValueError, match="nothing to compare"):
        penreg.compare({})
    with pytest.raises(TypeError, match="'a' is a PenalizedGLM"):
        penreg.compare({"a": model})
    with pytest.raises(ValueError, match="print alike"):
        penreg.compare({1: res, "1": res})


@pytest.mark.parametrize("name", ["(1)", "1e-03", "(0.50)", "(nan)"])
def test_names_that_look_like_numbers_stay_text(data, name):
    x = data[["lwt", "age"]].rename(columns={"lwt": name})
    res = PenalizedGLM(data.bwt.rename(name), x).fit(lam=0)
    for table in penreg.compare({name: res}), res.summary():  # a label or response, and a column
        assert table.as_csv().replace("\n", ",").split(",").count(name) == 2
        assert table.as_html().count(f">{name}<") == 2
        assert table.as_latex().count(name) == 2
        assert f"${name.strip('()')}$" not in table.as_latex()
