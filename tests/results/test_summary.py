import csv
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import BootstrapWarning, ConvergenceWarning
from penreg.report import markup

AWKWARD = ["<b>x</b>", "a_b & 5%", "=1+1", "-x", "@x", "[a]", 'a,"b"', "$x^2$\\"]


@pytest.fixture(scope="module")
def births():
    return PenalizedGLM.from_formula("low ~ . - bwt", penreg.datasets.load("birthwt"))


def linear(names, n=60, units=1.0):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((n, len(names))), columns=names)
    y = x.iloc[:, :8].sum(axis=1) + rng.standard_normal(n)
    return PenalizedGLM(y.rename(names[0] + " y"), x * units)


def prose(summary):
    return " ".join(str(summary).split())


def rows(summary):
    return {row[0]: row[1:] for row in summary.tables[1].data[1:]}


def widest(summary):
    return max(map(markup.width, str(summary).splitlines()))


def test_table_holds_the_numbers_of_the_fit(births):
    res = births.fit()
    table, frame = rows(res.summary(alpha=0.1)), res.summary_frame(alpha=0.1)
    assert list(table) == ["Intercept", "lwt", "ptl", "ht"]
    for name, cells in table.items():
        assert np.array(cells, float) == pytest.approx(frame.loc[name].tolist()[:6], abs=6e-4)
    assert res.summary(alpha=0.1).tables[1].data[0][-2:] == ["[0.05", "0.95]"]


def test_head_and_notes(births):
    summary = births.fit().summary()
    assert isinstance(summary, Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    assert repr(summary) == str(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    for part in [
        "binomial (inferred)", "Success is low = 1", "Penalty: TLP", "tau:", "Tuned by: BIC",
        "BIC: 236.931", "3 of 9", "Observations: 189", "Covariance: sandwich", "debias()",
        "Dropped (6): race[T.black], race[T.other], age, smoke, ui, ftv.",
    ]:  # fmt: skip
        assert part in prose(summary)


def test_only_a_plain_fit_goes_without_the_note_on_selection(births):
    assert "debias()" not in prose(births.fit(lam=0).summary())
    for res in births.fit().refit(), births.fit(lam=0, screen=3), births.fit_subset():
        assert "debias()" in prose(res.summary())
        assert "nan" not in prose(res.summary())


def test_cox_shows_hazard_ratios():
    pbc = penreg.datasets.load("pbc")
    res = PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ . - id", pbc).fit("lasso", 0.05)
    for part in [
        "Events: 111",
        "Ties: Efron",
        "missing: 142",
        f"Concordance: {res.concordance:.3f}",
    ]:
        assert part in prose(res.summary())
    expected = np.exp([res.params["bili"], *res.conf_int().loc["bili"]])
    assert np.array(rows(res.summary())["bili"][-3:], float) == pytest.approx(expected, abs=1e-4)
    assert "hazard ratio" not in prose(res.summary(exp=False))


@pytest.mark.parametrize(
    ("response", "family", "name"),
    [("low", "binomial", "odds"), ("ftv", "poisson", "rate"), ("bwt", "gamma", "mean")],
)
def test_ratios_are_named(response, family, name):
    data = penreg.datasets.load("birthwt")
    res = PenalizedGLM.from_formula(f"{response} ~ age", data, family=family).fit(lam=0)
    assert f"{name} ratio" in res.summary(exp=True).tables[1].data[0]
    assert "inferred" not in prose(res.summary())


@pytest.mark.parametrize(("norm", "shown"), [("huber", "Huber, t = 1.345"), ("lad", "LAD")])
def test_robust(norm, shown):
    model = PenalizedRLM.from_formula("bwt ~ lwt + ui", penreg.datasets.load("birthwt"), M=norm)
    assert f"Loss: {shown}" in prose(model.fit(lam=0).summary())


def test_non_convergence_is_said(births):
    with pytest.warns(ConvergenceWarning):
        res = births.fit(lam=0, maxiter=1)
    assert "Converged: NO" in prose(res.summary())
    assert "did not converge" in prose(res.summary())


@pytest.mark.parametrize("units", [1e-120, 1e-9, 1e-4, 1e4, 1e9, 1e120])
def test_small_and_huge_coefficients_keep_their_digits(units):
    res = linear(["a", "b"], units=units).fit(lam=0)
    assert float(rows(res.summary())["a"][0]) == pytest.approx(res.params["a"], rel=0.05, abs=0)
    assert widest(res.summary()) <= 80


def test_any_number_is_short_and_near():
    for value in np.outer([-9.99999999, -1, 0.96, 5.55], 10.0 ** np.arange(-300, 300)).flat:
        assert len(markup.number(value)) <= 10
        assert float(markup.number(value)) == pytest.approx(value, rel=0.05, abs=0)


@pytest.mark.parametrize("name", ["x" * 200, "long name " * 9, "体重" * 50, "two\nlines" * 9])
def test_long_names_stay_whole_within_80_columns(name):
    model = linear([name, "b"])
    for summary in model.fit(lam=0).summary(), model.fit("lasso", 99).summary():
        assert widest(summary) <= 80
    body = model.fit(lam=0).summary().tables[1].as_text()
    assert "".join(markup.printable(name).split()) in "".join(body.split())
    assert widest(model.fit(lam=0).bootstrap(3).summary()) <= 80


def test_wide_ratios_are_cut_into_panels():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(1e-110 * rng.standard_normal((50, 2)), columns=["a" * 30, "b"])
    summary = PenalizedGLM(rng.poisson(2, 50), x, family="quasipoisson").fit(lam=0).summary(True)
    assert widest(summary) <= 80
    assert all(header in str(summary) for header in summary.tables[1].data[0])


def test_many_candidates_print_on_a_screen():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, 10_000))
    model = PenalizedGLM(5 * x[:, 0] + rng.standard_normal(40), x)
    sparse, ridge = model.fit("lasso", 2.0), model.fit("ridge", 1.0)
    assert f"and {10_000 - len(sparse.selected) - 20:,} more" in prose(sparse.summary())
    assert "Shown are 50 of the 10,000 kept" in prose(ridge.summary())
    assert f"x{np.abs(ridge.tvalues).argmax() + 1}" in rows(ridge.summary())
    for summary in sparse.summary(), ridge.summary(), sparse.bootstrap(5).summary():
        assert widest(summary) <= 80
        assert len(str(summary).splitlines()) < 80


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module", params=["fit", "bootstrap", "compare"])
def awkward(request):
    res = linear(AWKWARD).fit(lam=0)
    if request.param == "compare":
        return penreg.compare({"=<b>&": res})
    return (res if request.param == "fit" else res.bootstrap(3)).summary()


def test_names_stay_text_in_html(awkward):
    page = Page(awkward.as_html())
    assert "b" not in page.tags
    assert set(AWKWARD) <= set(page.texts)


def test_names_stay_text_in_latex(awkward):
    latex = awkward.as_latex()
    for part in [
        r"a\_b \& 5\%", r"\textless{}b\textgreater{}x", "\n{}[a]",
        r"\$x\textasciicircum{}2\$\textbackslash{}",
    ]:  # fmt: skip
        assert part in latex
    assert latex.count("%") == latex.count(r"\%")


def test_names_stay_text_in_csv(awkward):
    cells = [cell for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row]
    assert {"'=1+1", "'-x", "'@x", 'a,"b"'} <= set(cells)
    assert not any(cell.startswith(("=", "+", "@")) for cell in cells)


def test_notes_are_escaped_too():
    summary = linear(AWKWARD).fit("lasso", 99).summary()
    assert "b" not in Page(summary.as_html()).tags
    assert r"a\_b \& 5\%" in summary.as_latex()


def test_negative_numbers_stay_numbers(births):
    summary = births.fit().summary()
    assert "\nlwt,-0.0171," in summary.as_csv()
    assert "lwt & $-0.0171$ &" in summary.as_latex()
    assert markup.to_latex("-1.20e-05") == r"$-1.20 \times 10^{-5}$"


def test_statsmodels_way_of_adding_notes(births):
    summary = births.fit().summary()
    summary.add_extra_txt([summary.extra_txt, "Source: a < b"])
    assert str(summary).endswith("\nSource: a < b")


def test_bootstrap_shows_dropped_columns_too(births):
    boot = births.fit("lasso", 0.05).bootstrap(20)
    table, frame = rows(boot.summary()), boot.summary_frame()
    assert list(table) == list(frame.index)
    for name, cells in table.items():
        values = [float(cell.rstrip("%") or "nan") for cell in cells]
        expected = frame.loc[name].to_numpy() * [1, 1, 1, 1, 1, 100]
        assert values == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert widest(boot.summary()) <= 80


def test_bootstrap_counts_failures_by_cause():
    data = {"x": np.arange(12.0), "y": [0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1]}
    with pytest.warns(BootstrapWarning):
        boot = PenalizedGLM.from_formula("y ~ x", data).fit(lam=0).bootstrap(30)
    assert f"Failed: {boot.n_failed}" in prose(boot.summary())
    assert f"{boot.failures['separation']} from separation" in prose(boot.summary())


@pytest.mark.parametrize("units", [0.1, 0.01, 1e-3, 1e-9])
@pytest.mark.parametrize("name", ["ht", "a name that is too long to stand beside the numbers"])
def test_large_ratios_stay_in_one_table(units, name):
    data = penreg.datasets.load("birthwt")
    x = pd.DataFrame({"const": 1.0, name: data.ht * units, "lwt": data.lwt * units})
    summary = PenalizedGLM(data.low, x).fit(lam=0).summary(exp=True)
    (header,) = [line for line in str(summary).splitlines() if "0.975]" in line]
    assert header.split()[0] == "coef"
    assert widest(summary) <= 80
    assert " ".join([name, *rows(summary)[name]]) in prose(summary)
