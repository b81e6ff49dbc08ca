"""Lu and Zhang, Variable Selection via Penalized Likelihood with Adaptive Penalty.

The adaptive lasso against the lasso in linear and logistic regression.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.replicate.designs import THREE_OF_EIGHT, Design, Sample
from benchmarks.replicate.measures import Measure, count, sd, standard_errors
from benchmarks.replicate.simulation import Records
from benchmarks.replicate.tables import Table, report


def trial(sample: Sample) -> Records:
    """Fit both penalties under both tuning rules, each with the paper's standard errors."""
    model = sample.model()
    scale = "X2" if sample.design.kind == "gaussian" else None
    paths = {
        "Lasso": model.fit_path("lasso", scale=scale, cov_type="fan_li"),
        "Adaptive lasso": model.fit_path("alasso", scale=scale, cov_type="nonrobust"),
    }
    records = {"MLE": sample.assess(model.fit("lasso", lam=0, cov_type="nonrobust"))}
    for name, path in paths.items():
        for rule in ("BIC", "GCV"):
            records[f"{name}, {rule}"] = sample.assess(path.select(rule.lower()))
    full = records["MLE"]["error"]
    return {method: r | {"relative": r["error"] / full} for method, r in records.items()}


LINEAR = {f"n {n}": Design("gaussian", n, THREE_OF_EIGHT) for n in (50, 100)}
LOGISTIC = {f"n {n}": Design("binomial", n, THREE_OF_EIGHT) for n in (200, 300)}

SELECTION = [
    Measure("RME, %", "relative", np.median, digits=1, unit=100),
    count("Correct zeros (of 5)", "correct zeros"),
    count("Wrong zeros", "wrong zeros"),
]
ERRORS = standard_errors((1, 2, 5), sd, np.mean)

TABLES = [
    Table("1", "linear regression", trial, LINEAR, SELECTION, 200),
    Table("3", "standard errors, linear regression", trial, LINEAR, ERRORS, 200),
    Table("4", "logistic regression", trial, LOGISTIC, SELECTION, 200),
    Table("6", "standard errors, logistic regression", trial, LOGISTIC, ERRORS, 200),
]


def main(argv: Sequence[str] | None = None) -> None:
    report("lu_zhang", __doc__, TABLES, argv)


if __name__ == "__main__":
    main()
