"""Fits that have been slow, each beside a like fit of penreg's own. Times are in seconds."""

from functools import partial

import numpy as np
from statsmodels.genmod import families

import penreg
from benchmarks.speed.cells import Real, wanted
from benchmarks.speed.simulated import Simulated
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, rehearse, timed, unconverged
from benchmarks.speed.tuning import by_cv

BY_CV = [
    ("elastic_net", Real("meats")),
    ("ridge", Real("meats")),
    ("ridge", Real("diabetes")),
    ("ridge", Real("breast_cancer")),
    ("ridge", Simulated("gaussian", 2_000, 200, "factor", 0.7)),
    ("ridge", Simulated("gaussian", 200, 2_000)),
]


def _edge_path(n, p, link):
    """Risks reach 1, so the optimum under the log link lies on its bound."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    y = (rng.random(n) < np.exp(-1 + x[:, :3] @ [0.5, -0.4, 0.3])).astype(float)
    design = np.insert(x, 0, 1.0, axis=1)
    return lambda: penreg.PenalizedGLM(y, design, families.Binomial(link)).fit_path("lasso")


def slow(options):
    names = ("Seconds", "Unconverged", "Beside", "That takes", "Times slower", "Warnings")
    table = Table("Other slow places", "Case", *names)

    def show(label, work, beside, other, path=lambda res: res.path):
        result, warned = rehearse(work)
        other()
        own, base = medians(options.runs, a=timed(work), b=timed(other)).values()
        table.row(label, own, unconverged(path(result)), beside, base, Ratio(own / base), warned)

    for penalty, source in BY_CV:
        if wanted(label := f"{penalty} by CV, {source.label}", options):
            fit = partial(by_cv, source.cell())
            show(label, partial(fit, penalty), "the lasso", partial(fit, "lasso"))
    for n, p in ((500, 10), (2_000, 50)):
        if wanted(label := f"log-binomial path on the edge, {n:,} x {p}", options):
            links = families.links.Log(), families.links.Logit()
            log, logit = (_edge_path(n, p, link) for link in links)
            show(label, log, "the logit link", logit, path=lambda path: path)
    table.end(costs=True)
