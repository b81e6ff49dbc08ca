import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM
from penreg.penalties import SCAD, AdaptiveLasso

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def leaves_no_trace():
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.fixture(scope="module")
def model():
    return PenalizedGLM.from_formula("low ~ . - bwt", penreg.datasets.load("birthwt"))


@pytest.fixture(scope="module")
def cox():
    pbc = penreg.datasets.load("pbc").dropna()
    return PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ age + bili", pbc).fit(lam=0), pbc


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100, 1000))
    return PenalizedGLM(x[:, :4] @ [3, -3, 2, 2] + rng.standard_normal(100), x)


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def overlap(texts):
    # An annotation's own extent would include its leader line.
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in texts]
    return any(a.overlaps(b) for a, b in combinations(boxes, 2))


def marks(ax):
    return [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"]


def test_each_plot_draws_on_the_axes_given(model, cox):
    res = model.fit()
    plots = [res.plot, res.path.plot, res.path.plot_tuning, res.bootstrap(3).plot]
    plots.append(lambda ax: cox[0].plot_survival(cox[1].head(2), ax=ax))
    for plot, ax in zip(plots, plt.subplots(2, 3, figsize=(12, 6))[1].flat, strict=False):
        assert plot(ax=ax) is ax
        assert drawn(ax).has_data()
    assert len(plt.get_fignums()) == 1
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        res.plot(ax=plt.subplots(2)[1])


def test_path_draws_standardized_coefficients_with_their_names(model):
    res = model.fit("lasso", tune="aic")
    ax = drawn(res.path.plot())
    expected = (res.path.params * model.exog.std(axis=0)).drop(columns="Intercept")
    assert {text.get_text() for text in ax.texts} == set(expected)
    for text in ax.texts:
        (line,) = [line for line in ax.lines if line.get_color() == text.get_color()]
        np.testing.assert_allclose(
            line.get_xydata(), np.c_[res.path.lam, expected[text.get_text()]]
        )
    assert marks(ax) == [res.lam]
    assert not overlap(ax.texts)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
@pytest.mark.parametrize("size", [None, (3.5, 2.5)])
def test_a_thousand_candidates_stay_readable(wide, penalty, size):
    def panel():
        return plt.subplots(figsize=size)[1] if size else None

    res = wide.fit(penalty, 0.5)
    ax = drawn(res.path.plot(ax=panel()))
    assert 4 <= len(ax.texts) <= 30
    assert not overlap(ax.texts)
    assert not overlap(ax.get_xticklabels())
    assert all(text.get_window_extent().x1 <= ax.bbox.x1 for text in ax.texts)
    for plot in res.plot, res.bootstrap(3).plot:
        names = drawn(plot(ax=panel())).get_yticklabels()
        assert 4 <= len(names) <= 40
        assert not overlap(names)


def test_path_of_another_shape(model):
    res = model.fit(SCAD(a=[2.5, 6]))
    assert marks(res.path.plot()) == [res.lam]
    assert marks(res.path.plot(shape=8.5 - res.penalty.a)) == []
    with pytest.raises(ValueError, match="no shape"):
        model.fit_path("lasso").plot(shape=2)


def test_tuning_curve_has_the_errors_of_cross_validation(model):
    res = model.fit("lasso", tune="cv")
    ax, table = drawn(res.path.plot_tuning()), res.path.table
    line, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(line.get_xydata(), table[["lam", "cv"]])
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], table.cv_se)
    assert marks(ax) == [res.lam]
    assert res.path.plot_tuning("aic").get_ylabel() == "AIC"


@pytest.mark.parametrize("penalty", ["tlp", AdaptiveLasso(gamma=[0.5, 2])])
def test_heat_map_has_a_row_for_each_shape(model, penalty):
    res = model.fit(penalty, tune="bic")
    ax, shapes = drawn(res.path.plot_tuning()), res.path.table.groupby("shape")
    for mesh, (_, fits) in zip(ax.collections, shapes, strict=True):
        np.testing.assert_allclose(mesh.get_array().ravel(), fits.bic)
    lam, row = ax.lines[0].get_xydata()[0]
    assert (lam, list(shapes.groups)[int(row)]) == (res.lam, res.penalty.shapes[0])


@pytest.mark.parametrize("penalty", ["lasso", "tlp"])
@pytest.mark.parametrize("lam", [[0.03], [0.05, 0.01, 0], [9, 8], 0])
def test_odd_grids(model, penalty, lam):
    for path in model.fit_path(penalty, lam), model.fit(penalty, lam).path:
        for plot in path.plot, path.plot_tuning:
            ax = drawn(plot())
            assert ax.get_xlim()[0] >= path.lam.max() >= path.lam.min() >= ax.get_xlim()[1]


@pytest.mark.parametrize("search", ["best", "backward"])
def test_subsets_are_drawn_against_size(model, search):
    res = model.fit_subset(search)
    for plot in res.path.plot, res.path.plot_tuning:
        ax = drawn(plot())
        assert ax.get_xlabel() == "Columns selected"
        assert marks(ax) == [len(res.selected)]


def test_forest_shows_the_intervals(model, cox):
    res = cox[0]
    ax = drawn(res.plot(alpha=0.1))
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_yticklabels()] == res.selected
    ends = [bar[:, 0] for bar in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, np.exp(res.conf_int(0.1)))
    assert drawn(model.fit("lasso", 9).plot(exp=True)).get_title("left") == "No column was selected"


def test_bars_are_the_selection_frequencies(model):
    boot = model.fit("lasso", 0.05).bootstrap(10)
    ax = drawn(boot.plot())
    names = [label.get_text() for label in ax.get_yticklabels()]
    bars = {names[round(bar.get_center()[1])]: bar.get_width() for bar in ax.patches}
    assert bars == boot.selection_frequency.drop("Intercept").to_dict()


def test_survival_curves(cox):
    res, pbc = cox
    line = drawn(res.plot_survival(pbc.head(1))).lines[0]
    assert line.get_drawstyle() == "steps-post"
    np.testing.assert_allclose(line.get_ydata(), [1, *res.predict_survival(pbc.head(1)).squeeze()])
    assert res.plot_survival(pbc, times=[900, 100]).get_legend() is None


def test_dollars_and_underscores_stay_text(cox):
    names, rng = [r"$\oops$", "_hidden"], np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((40, 2)), columns=names)
    res = PenalizedGLM(x.sum(axis=1) + rng.standard_normal(40), x).fit("lasso")
    curves = cox[0].plot_survival(cox[1].head(2).set_axis(names))
    for ax in res.plot(), res.path.plot(), res.bootstrap(3).plot(), curves:
        picture = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture, format="svg")
        assert all(f">{name}<" in picture.getvalue() for name in names)


def test_plots_need_no_data(model):
    for res in model.fit("scad", tune="cv"), model.fit("lasso", 0.03), model.fit_subset():
        res.remove_data()
        assert all(drawn(p()).has_data() for p in (res.plot, res.path.plot, res.path.plot_tuning))
