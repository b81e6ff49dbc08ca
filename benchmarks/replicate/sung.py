"""Sung (2011), Model Selection for Generalized Linear Models Using Penalized Likelihood.

The truncated L1 penalty against subset searches, and as an approximation of them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from benchmarks.replicate.designs import Array, Design, Sample
from benchmarks.replicate.measures import Measure, count
from benchmarks.replicate.simulation import Records
from benchmarks.replicate.tables import Table, report
from penreg.penalties import TLP

TAUS = np.geomspace(0.1, 5, 5)
SMALL_TAUS = (0.5, 0.1, 0.01, 0.001)
LARGEST_EXACT_SEARCH = 10
_CLIP = 1e-6  # her code's bound on fitted probabilities, which keeps a separated fit's loss finite


def design(kind: Any, n: int, p: int, rho: float = 0.0) -> Design:
    """Return her design with `p` columns, of which the first two matter."""
    signal = (2.0, -1.0) if kind == "poisson" else (3.0, -2.0)
    return Design(kind, n, signal + (0.0,) * (p - 2), rho, intercept=True)


def kl_loss(sample: Sample, params: Array) -> float:
    """Return the Kullback-Leibler loss, summed over the sample's own rows."""
    true, fitted = sample.x @ sample.design.beta, sample.linear(params, sample.x)
    if sample.design.kind == "poisson":
        return float(special.kl_div(np.exp(true), np.exp(fitted)).sum())
    p, q = special.expit(true), special.expit(fitted).clip(_CLIP, 1 - _CLIP)
    return float((special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q)).sum())


def risks(sample: Sample) -> Records:
    """Fit every method of her risk tables."""
    model = sample.model()
    search = "best" if len(sample.design.beta) <= LARGEST_EXACT_SEARCH else "backward"
    lam_max = np.abs(sample.x.T @ (sample.y - sample.y.mean())).max() / len(sample.y)
    grid = np.geomspace(lam_max, 0.001, 101)

    def tuned(penalty: Any) -> Array:
        return model.fit(penalty, grid, "bic", standardize=False).params

    estimates = {
        "Full MLE": model.fit("lasso", lam=0).params,
        "True MLE": sample.oracle(),
        "Subset, AIC": model.fit_subset(search, "aic").params,
        "Subset, BIC": model.fit_subset(search, "bic").params,
        **{f"TLP, tau {round(tau, 2):g}": tuned(TLP(tau)) for tau in TAUS},
        "Lasso": tuned("lasso"),
        "TLP, tau tuned": tuned(TLP(list(TAUS[::-1]))),
    }
    return {
        method: {"loss": kl_loss(sample, params), "wrong": not sample.selection(params)["exact"]}
        for method, params in estimates.items()
    }


def approximations(sample: Sample) -> Records:
    """Compare the best subsets with the TLP fits that charge as much for a large coefficient."""
    model, n = sample.model(), sample.design.n
    records: Records = {f"tau {tau:g}": {} for tau in SMALL_TAUS}
    for rule, cost in (("aic", 1 / n), ("bic", math.log(n) / (2 * n))):
        best = model.fit_subset("best", rule).params
        for tau, record in zip(SMALL_TAUS, records.values(), strict=True):
            params = model.fit(TLP(tau), lam=cost / tau, standardize=False).params
            record[f"model {rule}"] = np.array_equal(params == 0, best == 0)
            record[f"estimates {rule}"] = np.allclose(params, best, rtol=0, atol=1e-4)
    return records


def risk_table(key: str, kind: str, n: int, p: int, reps: int = 100) -> Table:
    """Return one of Tables 1 to 5 and 8 to 12."""
    name = "Poisson" if kind == "poisson" else "logistic"
    settings = {f"rho {rho:g}": design(kind, n, p, rho) for rho in (0.0, 0.5)}
    measures = [Measure("KL risk", "loss"), count("Error rate", "wrong")]
    return Table(key, f"{name} regression, n = {n}, p = {p}", risks, settings, measures, reps)


def approximation_table(key: str, kind: str, sizes: Sequence[int], p: int) -> Table:
    """Return one of Tables 6, 7, 13 and 14."""
    name = "Poisson" if kind == "poisson" else "logistic"
    title = f"TLP as an approximation of AIC and BIC, {name} regression, p = {p}"
    measures = [
        count(f"Same {what}, {rule.upper()}", f"{what} {rule}")
        for what in ("model", "estimates")
        for rule in ("aic", "bic")
    ]
    settings = {f"n {n}": design(kind, n, p) for n in sizes}
    return Table(key, title, approximations, settings, measures, reps=100)


TABLES = [
    risk_table("1", "poisson", 50, 6, reps=300),
    risk_table("2", "poisson", 50, 10),
    risk_table("3", "poisson", 50, 20),
    risk_table("4", "poisson", 100, 20),
    risk_table("5", "poisson", 100, 40),
    approximation_table("6", "poisson", (50, 100, 200, 500), 6),
    approximation_table("7", "poisson", (50, 100, 200, 500), 10),
    risk_table("8", "binomial", 100, 6, reps=300),
    risk_table("9", "binomial", 100, 10),
    risk_table("10", "binomial", 100, 20, reps=50),
    risk_table("11", "binomial", 200, 20),
    risk_table("12", "binomial", 200, 40, reps=50),
    approximation_table("13", "binomial", (100, 200, 500, 1000), 6),
    approximation_table("14", "binomial", (100, 200, 500, 1000), 10),
]


def main(argv: Sequence[str] | None = None) -> None:
    report("sung", __doc__, TABLES, argv)


if __name__ == "__main__":
    main()
