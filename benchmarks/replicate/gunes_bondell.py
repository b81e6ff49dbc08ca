"""Gunes and Bondell, A Confidence Region Approach to Tuning for Variable Selection.

The adaptive lasso in linear regression, tuned by confidence region, AIC, BIC and CV.
The logistic Tables 4 and 7 are left out, because the paper does not give their coefficients.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.replicate.designs import Design, Sample
from benchmarks.replicate.measures import Measure, percent
from benchmarks.replicate.simulation import Records
from benchmarks.replicate.tables import Table, report
from penreg.tuning import CV, ConfidenceRegion

PUBLISHED_REPS = 500
RULES = {
    "95% region": ConfidenceRegion(0.95),
    "99% region": ConfidenceRegion(0.99),
    "AIC": "aic",
    "BIC": "bic",
    "CV": CV(5),
}


def settings(
    rhos: Sequence[float], sizes: Sequence[int], p: int, signals: Sequence[int]
) -> dict[str, Design]:
    """Return designs of `p` columns, whose first q slopes are 1."""
    return {
        f"rho {rho:g}, n {n}, q {q}": Design(
            "gaussian", n, (1.0,) * q + (0.0,) * (p - q), rho, intercept=True
        )
        for rho in rhos
        for n in sizes
        for q in signals
    }


def tuned(sample: Sample, cv: bool = True) -> dict[str, Any]:
    """Return each rule's choice from one adaptive lasso path."""
    path = sample.model().fit_path("alasso")
    return {name: path.select(rule) for name, rule in RULES.items() if cv or name != "CV"}


def selection(sample: Sample, cv: bool) -> Records:
    """Say whether each rule finds the true model."""
    return {name: sample.selection(fit.params) for name, fit in tuned(sample, cv).items()}


def two_stages(sample: Sample) -> Records:
    """Return the root model errors before and after an unpenalized refit."""

    def errors(first: Any, second: Any) -> dict[str, float]:
        return {
            "first": math.sqrt(sample.model_error(first)),
            "second": math.sqrt(sample.model_error(second)),
        }

    full, oracle = sample.model().fit("lasso", lam=0).params, sample.oracle()
    records = {name: errors(fit.params, fit.refit().params) for name, fit in tuned(sample).items()}
    return records | {"Full OLS": errors(full, full), "Oracle": errors(oracle, oracle)}


def levels(sample: Sample) -> Records:
    """Return the confidence level that each rule's choice implies."""
    return {name: {"level": fit.implied_level} for name, fit in tuned(sample).items()}


EXACT = [percent("True model, %", "exact")]
# The paper defines the model error as a square, but the figures that it prints for the full and
# the oracle fits, whose laws are known, are medians of its root.
STAGES = [
    Measure("Median root ME, first stage", "first", np.median),
    Measure("Median root ME, refitted", "second", np.median),
]
QUARTILES = [
    Measure(heading, "level", partial(np.quantile, q=q), digits=1, unit=100)
    for heading, q in (("Lower quartile", 0.25), ("Median", 0.5), ("Upper quartile", 0.75))
]


def selection_table(key: str, p: int, signals: Sequence[int], reps: int, cv: bool) -> Table:
    """Return one of Tables 1 to 3. CV takes most of the time, so only the first has it."""
    designs = settings((0.0, 0.5, 0.9), (50, 100, 150), p, signals)
    title = f"how often the true model is found, in percent, p = {p}"
    return Table(key, title, partial(selection, cv=cv), designs, EXACT, reps, PUBLISHED_REPS)


def stages_table(key: str, n: int) -> Table:
    """Return Table 5 or 6."""
    designs = settings((0.0, 0.5), (n,), 20, (2, 10))
    title = f"model errors of the two stages, n = {n}, p = 20"
    return Table(key, title, two_stages, designs, STAGES, 50, PUBLISHED_REPS)


TABLES = [
    selection_table("1", 20, (2, 4, 10), reps=80, cv=True),
    selection_table("2", 20, (12, 14, 16), reps=40, cv=False),
    selection_table("3", 40, (4, 8, 20), reps=40, cv=False),
    stages_table("5", 50),
    stages_table("6", 100),
    Table(
        "null",
        "How often pure noise gives the null model, in percent, p = 5",
        partial(selection, cv=False),
        settings((0.0,), (20,), 5, (0,)),
        EXACT,
        reps=400,
        published_reps=1000,
    ),
    Table(
        "levels",
        "Implied confidence levels, in percent, p = 20",
        levels,
        settings((0.0,), (100,), 20, (2, 4)),
        QUARTILES,
        reps=100,
    ),
]


def main(argv: Sequence[str] | None = None) -> None:
    report("gunes_bondell", __doc__, TABLES, argv)


if __name__ == "__main__":
    main()
