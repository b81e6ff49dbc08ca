"""Coverage of 95% intervals for the true non-zero coefficients, under the default tuning.

A true coefficient that a fit drops has no sandwich interval, and counts as a miss.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.replicate.designs import THREE_OF_EIGHT, THREE_OF_NINE, Design, Sample
from benchmarks.replicate.measures import Measure, percent
from benchmarks.replicate.simulation import (
    Records,
    Run,
    at_least_two,
    command_line,
    markdown,
    simulate,
    warnings_note,
)

REPS, BOOTSTRAP_REPS, DRAWS = 500, 300, 200

DESIGNS = {
    "linear": Design("gaussian", 200, THREE_OF_EIGHT, intercept=True),
    "logistic": Design("binomial", 200, THREE_OF_EIGHT, intercept=True),
    "cox": Design("cox", 200, THREE_OF_NINE),
    "weak": Design("gaussian", 200, tuple(b / 10 for b in THREE_OF_EIGHT), intercept=True),
}
PENALTIES = {
    "Lasso": "lasso",
    "Adaptive lasso": "alasso",
    "SCAD": "scad",
    "MCP": "mcp",
    "TLP": "tlp",
}

COVERAGE = Measure("Coverage, %", "covered", digits=1, unit=100)
WIDTH = Measure("Median width", "width", np.median, digits=2)
SANDWICH = [COVERAGE, Measure("After refit, %", "refit covered", digits=1, unit=100), WIDTH]
SELECTION = [
    percent("True model, %", "exact"),
    Measure("Noise columns kept", "noise", digits=2),
    Measure("True columns dropped", "wrong zeros", digits=2),
    Measure("Model error x 1000", "error", digits=1, unit=1000),
]


def judge(sample: Sample, intervals: Any) -> dict[str, float]:
    """Return the share of the true non-zero slopes inside their intervals, and the mean width."""
    support = sample.design.support
    truth = np.take(sample.design.beta, support)
    lower, upper = sample.slopes(intervals)[support].T
    widths = (upper - lower)[~np.isnan(upper)]
    return {
        # NaN bounds compare as False, so a dropped coefficient is a miss.
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "width": widths.mean() if len(widths) else np.nan,
    }


def fits(sample: Sample) -> dict[str, Any]:
    """Return the tuned fits, and the unpenalized fit of all columns for comparison."""
    model = sample.model()
    tuned = {name: model.fit(penalty) for name, penalty in PENALTIES.items()}
    return tuned | {"No penalty": model.fit("lasso", lam=0)}


def sandwich(sample: Sample) -> Records:
    """Judge each fit, its default intervals, and those of its unpenalized refit."""
    records, noise = {}, len(sample.design.beta) - len(sample.design.support)
    for name, fit in fits(sample).items():
        record = sample.assess(fit) | judge(sample, fit.conf_int())
        record["noise"] = noise - record["correct zeros"]
        record["refit covered"] = judge(sample, fit.refit().conf_int())["covered"]
        records[name] = record
    return records


def bootstrap(sample: Sample, draws: int) -> Records:
    """Judge the intervals of a pairs bootstrap of the default fit, which repeats the tuning."""
    boot = sample.model().fit().bootstrap(draws, seed=sample.seed, progress=False)
    return {
        method: judge(sample, boot.conf_int(method)) for method in ("percentile", "normal", "bc")
    }


def render(title: str, runs: dict[str, Run], measures: Sequence[Measure], note: str) -> str:
    """Return one table in Markdown, with a row for each design and penalty."""
    rows = [
        ["" if i else design, method, *(m.text(m.estimate(values[m.field])) for m in measures)]
        for design, run in runs.items()
        for i, (method, values) in enumerate(run.values.items())
    ]
    table = markdown(["Design", "Method", *(measure.heading for measure in measures)], rows)
    return f"\n### {title}\n\n{table}\n\n{note}{warnings_note(runs.values())}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--draws", type=at_least_two, default=DRAWS, help="of each bootstrap")
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--only", choices=["sandwich", "bootstrap"], help="by default, both")
    options = parser.parse_args(argv)

    def run(trial: Any, reps: int) -> dict[str, Run]:
        return {
            name: simulate(trial, DESIGNS[name], reps, options.seed) for name in options.designs
        }

    print("Monte Carlo standard errors are in parentheses.")
    if options.only != "bootstrap":
        reps = options.reps or REPS
        runs, note = run(sandwich, reps), f"{reps} data sets for each design."
        print(render("Sandwich intervals", runs, SANDWICH, note))
        print(render("Selection and model error", runs, SELECTION, note), flush=True)
    if options.only != "sandwich":
        reps = options.reps or BOOTSTRAP_REPS
        runs = run(partial(bootstrap, draws=options.draws), reps)
        note = f"{reps} data sets for each design, and {options.draws} draws for each bootstrap."
        print(render("Bootstrap intervals", runs, [COVERAGE, WIDTH], note))


if __name__ == "__main__":
    main()
