"""The searches for the best subset, against fitting every subset."""

import itertools

import numpy as np
import pytest
from oracles import Case, simulate

from penreg.exceptions import CollinearityWarning, SeparationWarning, TuningWarning
from penreg.fitting import subsets
from penreg.solvers.subsets import exact as subset_exact
from penreg.solvers.subsets import squares as subset_squares
from penreg.tuning import GIC

KINDS = ["gaussian", "binomial", "poisson", "gamma", "cox", "huber", "lad"]


def every_fit(case, units, forced=(), **options):
    """Fit all subsets of `units`, which are lists of columns."""
    model, fits = case.model(), []
    for picks in itertools.product([False, True], repeat=len(units)):
        weights = np.full(case.X.shape[1], np.inf)
        weights[[*forced, *itertools.chain(*itertools.compress(units, picks))]] = 1
        fits.append(model.fit(lam=0, penalty_weights=weights, **options))
    return fits


def least_squares(case, units):
    """Return the lowest residual sum of squares for each number of slopes, and its columns."""
    X, y = case.X - case.X.mean(axis=0), case.y - case.y.mean()
    best = {}
    for picks in itertools.product([False, True], repeat=len(units)):
        columns = list(itertools.chain(*itertools.compress(units, picks)))
        params, _, rank, _ = np.linalg.lstsq(X[:, columns], y, rcond=1e-9)
        found = (np.sum((y - X[:, columns] @ params) ** 2), columns)
        best[rank] = min(best.get(rank, found), found)
    return best


def gaussian_llf(rss, n):
    return -n / 2 * (np.log(2 * np.pi * rss / n) + 1)


def kept(res):
    return np.flatnonzero(res.params).tolist()


def borderline(n, p, seed, rho=0.6):
    """Correlated columns that all have effects near the edge of significance."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - rho) * rng.standard_normal((n, p)) + np.sqrt(rho) * rng.standard_normal((n, 1))
    y = X @ rng.normal(0, 2.5 / np.sqrt(n), p) + rng.standard_normal(n)
    return Case("gaussian", y, np.column_stack([np.ones(n), X]))


# A Poisson subset that lacks a real effect is overdispersed.
@pytest.mark.filterwarnings("ignore::penreg.exceptions.OverdispersionWarning")
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_exact_search_equals_brute_force(kind, grouped):
    case = simulate(kind, 70, 9 if grouped else 7, 3, weights=grouped, offset=grouped, rho=0.8)
    columns = np.flatnonzero(~case.constant).tolist()
    options = {"scale": 1.2} if kind in ("huber", "lad") else {}
    units, forced, more = [[j] for j in columns], [], {}
    if grouped:
        units, forced = [columns[:2], columns[2:5], *units[5:8]], columns[8:]
        labels = [0, 0, 1, 1, 1, 2, 3, 4, 5]
        more = {"group_by": labels, "unpenalized": case.model().exog_names[-1]}
    fits = every_fit(case, units, forced, **options)
    for rule in ("aic", "bic"):
        res = case.model().fit_subset(tune=rule, **options, **more)
        if kind != "gamma":  # its criteria use the deviance, not statsmodels' log-likelihood
            best = min(fits, key=lambda fit: getattr(fit, rule))
            assert kept(res) == kept(best)
            np.testing.assert_allclose(res.params, best.params, atol=1e-6)
    for row in res.path.params:
        rivals = [fit for fit in fits if len(kept(fit)) <= np.count_nonzero(row)]
        best = min(rivals, key=lambda fit: fit.deviance if kind == "gamma" else -fit.llf)
        assert np.flatnonzero(row).tolist() == kept(best)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("widths", [[1] * 11, [3, 1, 2, 1, 4, 1, 2, 2, 1]])
def test_least_squares_in_small_batches(widths, seed, monkeypatch):
    monkeypatch.setattr(subset_squares, "_BATCH", 1 << 13)
    labels = np.repeat(np.arange(len(widths)), widths)
    case = borderline(40, len(labels), seed)
    best = least_squares(case, [(1 + np.flatnonzero(labels == g)).tolist() for g in set(labels)])
    res = case.model().fit_subset(tune="aic", group_by=labels)
    size = min(best, key=lambda k: 40 * np.log(best[k][0]) + 2 * k)
    assert kept(res)[1:] == best[size][1]
    table = res.path.table
    assert set(table["size"]) == {
        k for k in best if best[k] == min(best[j] for j in best if j <= k)
    }
    expected = [gaussian_llf(best[k][0], 40) for k in table["size"]]
    np.testing.assert_allclose(table["llf"], expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_lose_nothing_on_many_columns(seed, monkeypatch):
    case = borderline(60, 17, seed, rho=0.3 * seed)
    monkeypatch.setattr(subset_exact, "_FEW", 99)  # no local search to find the answer first
    found = case.model().fit_subset().path.table["llf"]
    gram = np.cov(np.column_stack([case.X[:, 1:], case.y]).T) * 59
    for size in range(1, 18):
        at = np.array(list(itertools.combinations(range(17), size)))
        pull = gram[at, -1]
        params = np.linalg.solve(gram[at[:, :, None], at[:, None, :]], pull[:, :, None])[:, :, 0]
        rss = gram[-1, -1] - (params * pull).sum(axis=1).max()
        assert found[size] == pytest.approx(gaussian_llf(rss, 60), rel=1e-9)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.CollinearityWarning")
@pytest.mark.parametrize("seed", range(3))
def test_collinear_columns_stay_candidates(seed):
    case = borderline(50, 9, seed)
    case.X[:, 8], case.X[:, 9] = case.X[:, 1] - case.X[:, 2], case.X[:, 2:5].sum(axis=1)
    best = least_squares(case, [[j] for j in range(1, 10)])
    table = case.model().fit_subset().path.table
    np.testing.assert_allclose(table["llf"], [gaussian_llf(best[k][0], 50) for k in range(8)])


def test_more_columns_than_rows_stop_at_the_guard():
    case = borderline(11, 12, seed=0)
    best = least_squares(case, [[j] for j in range(1, 13)])
    with pytest.warns(TuningWarning, match="largest model"):
        res = case.model().fit_subset(tune=GIC(0.1))
    assert kept(res)[1:] == best[3][1]  # 11 / log(11) coefficients, with the intercept


@pytest.mark.parametrize(("kind", "limit"), [("gaussian", 30), ("binomial", 20)])
def test_exact_up_to_the_limit_and_said_not_to_be_beyond(kind, limit):
    exact, beyond = (simulate(kind, 200, p).model().fit_subset() for p in (limit, limit + 1))
    assert "swap" not in repr(exact)
    assert "not exact" not in " ".join(str(exact.summary()).split())
    assert "best subset (swap search)" in repr(beyond)
    assert "not exact" in " ".join(str(beyond.summary()).split())


@pytest.mark.parametrize("kind", KINDS)
def test_swap_search_finds_the_exact_answer_on_a_small_problem(kind, monkeypatch):
    model = simulate(kind, 120, 12, seed=1, rho=0.8).model()
    options = [{}, {"group_by": np.arange(12) // 2}]
    exact = [model.fit_subset(tune="bic", **each) for each in options]
    monkeypatch.setattr(subsets, "EXACT_SQUARES", 0)
    monkeypatch.setattr(subsets, "EXACT_OTHERS", 0)
    for each, expected in zip(options, exact, strict=True):
        res = model.fit_subset(tune="bic", **each)
        assert "swap search" in repr(res)
        assert kept(res) == kept(expected)


def test_no_add_drop_or_swap_improves_the_swap_search():
    case = borderline(80, 40, seed=2)
    res = case.model().fit_subset(tune="aic")
    inside = set(kept(res)[1:])

    def aic(columns):
        rss = np.linalg.lstsq(case.X[:, [0, *columns]], case.y, rcond=None)[1][0]
        return -2 * gaussian_llf(rss, 80) + 2 * (len(columns) + 1)

    moves = itertools.product(
        [set(), *({j} for j in inside)], [set(), *({j} for j in range(1, 41))]
    )
    assert min(aic(inside - out | new) for out, new in moves) == pytest.approx(res.aic)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
def test_swap_search_on_thousands_of_columns(kind):
    case = simulate(kind, 500, 2000, rho=0.2)
    res = case.model().fit_subset(tune="ebic")
    assert [j - (kind != "cox") for j in kept(res) if not case.constant[j]] == [0, 1, 4]
    assert "gram" not in vars(res._procedure.problem.design)


@pytest.mark.parametrize("p", [10, 40])
@pytest.mark.parametrize("search", ["best", "forward", "backward", "both"])
@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_order_and_units_do_not_matter(kind, search, p):
    case, rng = simulate(kind, 150, p, seed=5, rho=0.7), np.random.default_rng(0)
    order, units = np.r_[0, 1 + rng.permutation(p)], np.r_[1, 10 ** rng.uniform(-5, 5, p)]
    factor = 1e-7 if kind == "gaussian" else 1
    first = case.model().fit_subset(search, "aic")
    second = Case(kind, case.y * factor, case.X[:, order] * units).model().fit_subset(search, "aic")
    np.testing.assert_allclose(second.params * units / factor, first.params[order], rtol=1e-6)


@pytest.mark.parametrize("p", [8, 40])
@pytest.mark.parametrize("search", ["best", "forward", "backward", "both"])
def test_separation_warns(search, p):
    case = simulate("binomial", 120, p)
    case.y = (case.X[:, 3] > np.median(case.X[:, 3])).astype(float)
    with pytest.warns(SeparationWarning):
        res = case.model().fit_subset(search)
    assert kept(res) == [0, 3]
    assert not res.converged


@pytest.mark.parametrize("search", ["best", "forward", "backward", "both"])
@pytest.mark.parametrize("kind", ["gaussian", "cox"])
def test_collinear_columns_warn(kind, search):
    case = simulate(kind, 300, 6)
    first = int(kind != "cox")
    expected = case.model().fit_subset(search, "bic")
    case.X = np.column_stack([case.X, case.X[:, first] + case.X[:, first + 1]])
    with pytest.warns(CollinearityWarning, match="linear combinations"):
        res = case.model().fit_subset(search, "bic")
    assert res.bic == pytest.approx(expected.bic)
