"""Fan and Li (1999), Variable Selection via Penalized Likelihood.

SCAD against other penalties in linear, robust, logistic and Poisson regression.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.replicate.designs import THREE_OF_EIGHT, Design, Sample
from benchmarks.replicate.measures import Measure, count, robust_sd, standard_errors
from benchmarks.replicate.simulation import Records
from benchmarks.replicate.tables import Table, report
from penreg.penalties import SCAD
from penreg.tuning import CV

SHAPES = (2.5, 3.0, 3.7, 5.0, 8.0)  # the paper does not give its grid for a


def trial(sample: Sample) -> Records:
    """Fit the methods of the paper, and SCAD tuned by BIC."""
    model = sample.model()
    scad = model.fit_path("scad", cov_type="fan_li")
    fits = {
        "SCAD": scad.select("gcv"),
        "SCAD, BIC": scad.select("bic"),
        "Lasso": model.fit("lasso", tune="gcv", cov_type="fan_li"),
        "Hard": model.fit("hard", tune="gcv", cov_type="fan_li"),
        "Best subset": model.fit_subset("best", "bic", cov_type="nonrobust"),
    }
    if sample.design.kind == "gaussian":
        fits["SCAD, a tuned"] = model.fit(SCAD(SHAPES), tune="gcv", cov_type="fan_li")
        fits["Ridge"] = model.fit("ridge", tune="gcv")
        fits["Garrote"] = model.fit("garrote", tune=CV(5))
    records = {method: sample.assess(results) for method, results in fits.items()}
    full = sample.model_error(model.fit("lasso", lam=0).params)
    return {method: r | {"relative": r["error"] / full} for method, r in records.items()}


LINEAR = {
    f"n {n}, sigma {sigma:g}": Design("gaussian", n, THREE_OF_EIGHT, sigma=sigma)
    for n, sigma in ((40, 3.0), (40, 1.0), (60, 1.0))
}
LARGEST = dict([next(reversed(LINEAR.items()))])
# The example does not name its loss, so both are held against the same figures.
ROBUST = {"LAD": Design("lad", 60, THREE_OF_EIGHT), "Huber": Design("huber", 60, THREE_OF_EIGHT)}
LOGISTIC = {"n 200": Design("binomial", 200, THREE_OF_EIGHT, binary=2)}
POISSON = {"n 60": Design("poisson", 60, (1.2, 0.6, 0.0, 0.0, 0.8, 0.0, 0.0, 0.0), binary=2)}

SELECTION = [Measure("MRME, %", "relative", np.median, digits=1, unit=100), count("Zeros", "zeros")]
ERRORS = standard_errors((1, 2, 5), robust_sd, np.median)

TABLES = [
    Table("3", "linear regression", trial, LINEAR, SELECTION, 100),
    Table("4", "standard errors, linear regression", trial, LARGEST, ERRORS, 100),
    Table("5", "robust regression", trial, ROBUST, SELECTION, 100),
    Table("6", "standard errors, robust regression", trial, ROBUST, ERRORS, 100),
    Table("7", "logistic regression", trial, LOGISTIC, SELECTION, 100),
    Table("8", "standard errors, logistic regression", trial, LOGISTIC, ERRORS, 100),
    Table("9", "Poisson regression", trial, POISSON, SELECTION, 100),
    Table("10", "standard errors, Poisson regression", trial, POISSON, ERRORS, 100),
]


def main(argv: Sequence[str] | None = None) -> None:
    report("fan_li", __doc__, TABLES, argv)


if __name__ == "__main__":
    main()
