"""A sparse design, and a dense one that is read in place, give the answers of a dense copy."""

import io
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import kkt_residual, simulate
from scipy import sparse

import penreg
from penreg import _limits as limits
from penreg.tuning import CV

# A warning is part of the result, and random cases earn some; the numbers are compared anyway.
pytestmark = pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")

KINDS = ["gaussian", "binomial", "poisson", "gamma", "cox", "huber", "lad"]
SELECTORS = ["tlp", "lasso", "alasso", "scad", "mcp", "bridge", "ridge", "elastic_net", "best"]
STORAGE = {"sparse": sparse.csr_array, "rows": np.ascontiguousarray, "columns": np.asfortranarray}


def draw(kind, *seed, n=120, p=9):
    """Return a case in which two thirds of the cells are zero, and a generator."""
    rng = np.random.default_rng([ord(letter) for letter in str((kind, *seed))])
    case = simulate(kind, n, p, rng, weights=rng.random() < 0.4, offset=rng.random() < 0.3)
    cut = np.where(case.constant, 0, np.quantile(case.X, 2 / 3, axis=0))
    return replace(case, X=np.maximum(case.X - cut, 0)), rng


def both(case, storage, as_if_large, work, **arguments):
    expected = work(case.model(**arguments))
    with as_if_large():
        return work(replace(case, X=STORAGE[storage](case.X)).model(**arguments)), expected


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("storage", STORAGE)
def test_selection_estimates_and_errors(storage, kind, selector, as_if_large):
    case, rng = draw(kind, storage, selector)
    n, p = case.X.shape
    options = {"tune": ["auto", "aic", "gcv", CV(np.arange(n) % 3)][rng.integers(4)]}
    options |= {"group_by": np.arange(p) // 2} if rng.random() < 0.3 else {}
    clusters = (
        {"cluster": np.arange(n) // 3} if rng.random() < 0.3 and "gcv" in str(options) else {}
    )

    def work(model):
        res = model.fit_subset(**options) if selector == "best" else model.fit(selector, **options)
        return res.params, res.bse, res.fittedvalues, res.llf

    for found, expected in zip(*both(case, storage, as_if_large, work, **clusters), strict=True):
        assert_array_equal(found != 0, expected != 0)
        assert_allclose(found, expected, 1e-4, 1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
@pytest.mark.parametrize("storage", STORAGE)
def test_all_that_follows_a_fit(storage, kind, as_if_large):
    case, _ = draw(kind, storage, p=50)

    def work(model):
        res, file = model.fit("lasso"), io.BytesIO()
        res.save(file)
        file.seek(0)
        new = STORAGE[storage](case.X[:5])
        return (
            res.debias().summary_frame(),
            res.bootstrap(4, retune=False).bse,
            penreg.load(file).refit().bse,
            res.get_prediction(new, offset=None if case.offset is None else np.zeros(5)).se,
            model.fit(screen=10).params,
            model.score(res.params),
        )

    for pair in zip(*both(case, storage, as_if_large, work), strict=True):
        assert_allclose(*pair, 1e-4, 1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "tlp", "mcp", "elastic_net"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
def test_wide_sparse_fits_are_optimal(kind, penalty, as_if_large):
    case, _ = draw(kind, penalty, n=100, p=400)
    with as_if_large():
        res = replace(case, X=sparse.coo_matrix(case.X)).model().fit(penalty)
    assert res.converged
    assert kkt_residual(case, res) < 1e-6


def untidy(X):
    """Return a CSR array of `X` with unsorted, repeated and explicitly zero entries."""
    rows, columns = np.indices(X.shape)[:, :, ::-1]
    halves = np.stack([X // 2, X - X // 2], axis=-1)[rows, columns]
    bounds = np.arange(0, halves.size + 1, 2 * X.shape[1])
    return sparse.csr_array((halves.ravel(), np.repeat(columns, 2), bounds), X.shape)


@pytest.mark.parametrize("dtype", ["i1", "u2", "i8", "f4"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_any_format_is_read_and_left_as_it_was(form, dtype, as_if_large):
    case, _ = draw("binomial")
    case = replace(case, X=np.ceil(case.X))
    given = untidy(case.X.astype(dtype)).asformat(form)
    before = given.copy()
    with as_if_large():
        res = replace(case, X=given).model().fit("lasso")
    assert_allclose(res.params, case.model().fit("lasso").params, 1e-6, 1e-9)
    for name in {"data", "indices", "indptr"} & set(vars(given)):
        assert getattr(given, name).tolist() == getattr(before, name).tolist()
    assert sparse.issparse(res.model.exog)


def test_a_missing_entry_costs_its_row_and_an_infinite_one_is_refused(as_if_large):
    case, _ = draw("gaussian")
    case.X[[3, 40], [2, 5]] = np.nan
    found, expected = both(case, "sparse", as_if_large, lambda model: model.fit())
    assert found.nobs == len(case.y) - 2
    assert_allclose(found.params, expected.params, 1e-6)
    case.X[7, 1] = np.inf
    with pytest.raises(ValueError, match="not finite"):
        replace(case, X=sparse.csc_array(case.X)).model()


def test_a_small_array_may_change_after_the_fit():
    case, _ = draw("gaussian")
    res, expected = case.model().fit(), replace(case, X=case.X.copy()).model().fit()
    case.X[:, 1] = case.X[::-1, 1]
    assert_array_equal(res.resid, expected.resid)
    assert_array_equal(res.debias().params, expected.debias().params)


@pytest.mark.parametrize(
    "use",
    [
        lambda res: res.fittedvalues,
        lambda res: res.refit(),
        lambda res: res.debias(),
        lambda res: res.bootstrap(2),
        lambda res: res.path.select("aic"),
        lambda res: res.save(io.BytesIO()),
    ],
)
def test_a_large_array_that_changes_after_the_fit_is_noticed(use, as_if_large):
    case, _ = draw("gaussian")
    with as_if_large():
        res = case.model().fit()
        text = str(res.summary())
        case.X[[0, 1]] = case.X[[1, 0]]
        with pytest.raises(ValueError, match=r"has changed since the fit.*exog\.copy"):
            use(res)
        assert str(res.summary()) == text


@pytest.fixture
def word_counts(monkeypatch):
    """A design that would take 320 MB dense, on a machine that allows 100."""
    monkeypatch.setattr(limits, "largest_design", lambda: 10**8)
    rng = np.random.default_rng(0)
    at = np.repeat(np.arange(8000), 10), (5000 * rng.random(80_000) ** 3).astype(int)
    X = sparse.csr_array((np.ones(80_000), at), (8000, 5000))
    X = sparse.hstack([np.ones((8000, 1)), X], "csr")
    return penreg.PenalizedGLM(X[:, 1:4] @ [1, -1, 1] + rng.normal(size=8000), X)


def test_the_limit_counts_what_is_stored(word_counts):
    res = word_counts.fit()
    assert res.selected == word_counts.exog_names[1:4]
    assert res.debias().discoveries() == res.selected


@pytest.mark.parametrize("options", [{"lam": 0}, {"method": "lsa"}, {"penalty": "dantzig"}])
def test_a_method_that_needs_a_dense_array_says_its_size(word_counts, options):
    with pytest.raises(ValueError, match=r"would have [\d,]+ by [\d,]+ cells and take .* GB"):
        word_counts.fit(**options)


def test_errors_that_do_not_fit_in_memory_cost_no_estimate(word_counts):
    res = word_counts.fit("ridge", lam=1.0)
    assert res.converged
    with pytest.warns(penreg.exceptions.InferenceWarning, match="GB"):
        assert np.isnan(res.bse).all()
