"""Zhang and Lu (2006), Adaptive-LASSO for Cox's Proportional Hazards Model.

The adaptive lasso against the lasso, both tuned by GCV.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.replicate.designs import THREE_OF_NINE, Design, Sample
from benchmarks.replicate.measures import Measure, count, sd, standard_errors
from benchmarks.replicate.simulation import Records
from benchmarks.replicate.tables import Table, report


def trial(sample: Sample) -> Records:
    """Fit the three methods, each with the paper's standard errors."""
    model = sample.model()
    fits = {
        "MLE": model.fit("lasso", lam=0, cov_type="nonrobust"),
        "Lasso": model.fit("lasso", tune="gcv", cov_type="fan_li"),
        "Adaptive lasso": model.fit("alasso", tune="gcv", cov_type="nonrobust"),
    }
    return {method: sample.assess(results) for method, results in fits.items()}


SETTINGS = {
    f"n {n}, {censored:.0%} censored": Design("cox", n, THREE_OF_NINE, censored=censored)
    for n in (100, 200)
    for censored in (0.25, 0.4)
}
SELECTION = [
    Measure("MSE", "error"),
    count("Correct zeros (of 6)", "correct zeros"),
    count("Wrong zeros", "wrong zeros"),
]

TABLES = [
    Table("1", "Cox regression", trial, SETTINGS, SELECTION, 150),
    Table("3", "standard errors", trial, SETTINGS, standard_errors((1, 2, 6), sd, np.mean), 150),
]


def main(argv: Sequence[str] | None = None) -> None:
    report("zhang_lu", __doc__, TABLES, argv)


if __name__ == "__main__":
    main()
