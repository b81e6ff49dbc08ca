"""Compare how often penreg and abess find the true variables, and how well they predict.

python benchmarks/selection.py [--scale 5]

Needs abess (pip install abess). Prints Markdown tables.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import abess
import numpy as np
from scipy import special
from tqdm import tqdm

import penreg

FAMILIES = ["gaussian", "binomial", "poisson", "cox"]
METHODS = ["tlp", "subset", "abess", "lasso"]
# The size of an effect, which makes the families about equally hard.
EFFECT = {"gaussian": 0.5, "binomial": 1.2, "poisson": 0.3, "cox": 0.6}
TEST_ROWS = 2000


class Design(NamedTuple):
    family: str
    n: int
    p: int
    true: int
    effect: float
    runs: int


SPARSE = [
    Design(family, n, p, true, share * EFFECT[family], runs)
    for family in FAMILIES
    # Effects shrink with more rows, so that no design is always got right.
    for n, p, true, share, runs in [
        (100, 8, 3, 1.0, 100),
        (200, 50, 5, 0.7, 20),
        (300, 1000, 5, 0.65, 3 if family == "cox" else 12),
    ]
]
WEAK = Design("gaussian", 200, 50, 40, 0.1, 20)


def draw(design, beta, n, rng):
    """Draw rows whose columns i and j have correlation 0.5 ** abs(i - j)."""
    X = rng.standard_normal((design.p, n))
    for j in range(1, design.p):
        X[j] = 0.5 * X[j - 1] + np.sqrt(0.75) * X[j]
    X = np.ascontiguousarray(X.T)
    eta = X @ beta
    if design.family == "gaussian":
        return X, 1 + eta + rng.standard_normal(n)
    if design.family == "binomial":
        return X, rng.binomial(1, special.expit(eta)).astype(float)
    if design.family == "poisson":
        return X, rng.poisson(np.exp(1 + eta)).astype(float)
    event, censor = rng.exponential(np.exp(-eta)), rng.exponential(4, n)
    return X, np.column_stack([np.minimum(event, censor), event <= censor])


def fit(method, family, X, y):
    """Return the intercept and the slopes."""
    if method == "abess":
        model = {
            "gaussian": abess.LinearRegression,
            "binomial": abess.LogisticRegression,
            "poisson": abess.PoissonRegression,
            "cox": abess.CoxPHSurvivalAnalysis,
        }[family]().fit(X, y)
        return (0.0 if family == "cox" else float(model.intercept_)), model.coef_
    if family == "cox":
        model = penreg.PenalizedCoxPH(y[:, 0], X, status=y[:, 1])
    else:
        model = penreg.PenalizedGLM(y, np.column_stack([np.ones(len(X)), X]), family=family)
    if method == "subset":
        params = model.fit_subset(tune="ebic").params
    else:
        params = model.fit(method, tune="ebic" if method == "tlp" else "cv").params
    return (0.0, params) if family == "cox" else (params[0], params[1:])


def error(family, eta, y):
    """Return minus twice the mean log-likelihood, partial for Cox, up to a constant."""
    if family == "gaussian":
        return np.mean((y - eta) ** 2)
    if family == "cox":
        order = np.argsort(-y[:, 0])
        return 2 * np.mean(y[order, 1] * (np.logaddexp.accumulate(eta[order]) - eta[order]))
    return 2 * np.mean((np.exp(eta) if family == "poisson" else np.logaddexp(0, eta)) - y * eta)


def one_run(design, methods, rng):
    """Return for each method: whether it was exactly right, its excess error, and its time."""
    family, beta = design.family, np.zeros(design.p)
    true = rng.choice(design.p, design.true, replace=False)
    beta[true] = design.effect * rng.choice([-1, 1], design.true) * rng.uniform(1, 1.5, design.true)
    (X, y), (new_X, new_y) = draw(design, beta, design.n, rng), draw(design, beta, TEST_ROWS, rng)
    least = error(family, (family in ("gaussian", "poisson")) + new_X @ beta, new_y)
    found = []
    for method in methods:
        start = time.process_time()
        intercept, slopes = fit(method, family, X, y)
        seconds = time.process_time() - start
        excess = error(family, intercept + new_X @ slopes, new_y) - least
        found.append((np.array_equal(slopes != 0, beta != 0), excess, seconds))
    return found


def simulate(number, design, methods, scale):
    """Return an array by run, method and measure."""
    runs = tqdm(range(max(round(scale * design.runs), 2)), leave=False, disable=None)
    return np.array([one_run(design, methods, np.random.default_rng([number, r])) for r in runs])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def cells(means):
    right, excess, seconds = means.T
    return (
        " / ".join(f"{100 * value:.0f}" for value in right),
        " / ".join(f"{value:.3f}" for value in excess),
        " / ".join(f"{1000 * value:,.0f}" for value in seconds),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    scale = parser.parse_args().scale
    warnings.simplefilter("ignore")  # a fit that warns is scored like any other
    for family in FAMILIES:  # compile and load before anything is timed
        one_run(Design(family, 100, 8, 3, 0.5, 1), METHODS, np.random.default_rng(0))

    print(f"penreg {penreg.__version__}, abess {abess.__version__}. Cells: TLP / subset / abess.\n")
    row("Family", "n", "p", "Runs", "Exactly right, %", "Excess error", "CPU ms a fit")
    row(*["---"] * 7)
    results = []
    for number, design in enumerate(SPARSE):
        results.append(found := simulate(number, design, METHODS[:3], scale))
        row(design.family, design.n, f"{design.p:,}", len(found), *cells(found.mean(axis=0)))
    row("**mean**", "", "", "", *cells(np.mean([found.mean(axis=0) for found in results], axis=0)))
    print()
    for place, method in enumerate(METHODS[:2]):
        gaps = [100 * (found[:, place, 0] - found[:, 2, 0]) for found in results]
        spread = np.sqrt(sum(gap.var(ddof=1) / len(gap) for gap in gaps)) / len(gaps)
        mean = np.mean([gap.mean() for gap in gaps])
        print(f"{method} less abess: {mean:+.1f} points (standard error {spread:.1f})")

    found = simulate(len(SPARSE), WEAK, METHODS, scale)[:, :, 1]
    print(
        f"\nMany weak effects: {WEAK.true} of {WEAK.p} columns, n = {WEAK.n}, {len(found)} runs.\n"
    )
    row("", "TLP", "subset", "abess", "lasso by CV")
    row(*["---"] * 5)
    row("Excess error", *(f"{value:.3f}" for value in found.mean(axis=0)))


if __name__ == "__main__":
    main()
