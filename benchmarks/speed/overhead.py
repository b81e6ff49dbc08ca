"""What formulas, imports and compilation cost, and how time and memory grow."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import penreg
from benchmarks.speed.cells import FAMILIES, Cell
from benchmarks.speed.peers import environment
from benchmarks.speed.timing import header, medians, row, timed
from penreg.exceptions import BootstrapWarning

FORMULA = "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv"
READ = "import sys, pandas; births = pandas.read_csv(sys.argv[1])"
PENREG = f"import penreg; {READ}; penreg.PenalizedGLM.from_formula({FORMULA!r}, births).fit()"
STATSMODELS = (
    f"import statsmodels.api as sm; {READ}; "
    f"sm.GLM.from_formula({FORMULA!r}, births, family=sm.families.Binomial()).fit()"
)
SKGLM = "import numpy, skglm; x = numpy.random.default_rng(0).normal(size=(100, 20))"


def _first_call(python, setup, call, *arguments):
    """Time `call` in a new process with nothing cached."""
    code = f"{setup}; import time; t = time.perf_counter(); {call}; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return float(subprocess.check_output([python, "-c", code, *arguments], env=env))


def overhead(runs):
    header("Formulas, start-up and compilation", "Task", "penreg", "Beside", "That takes", "Ratio")

    def show(task, beside, seconds):
        own, other = seconds.values()
        row(task, own, beside, other, f"{own / other:.2f}")

    births = penreg.datasets.load("birthwt")
    own = timed(lambda: str(penreg.PenalizedGLM.from_formula(FORMULA, births).fit().summary()))
    other = timed(
        lambda: str(smf.glm(FORMULA, births, family=sm.families.Binomial()).fit().summary())
    )
    show(
        "birthwt: formula, tuned TLP, summary", "one statsmodels GLM", medians(runs, a=own, b=other)
    )

    for family in ("gaussian", "binomial"):
        cell = Cell(family, 500, 10_000)
        frame = pd.DataFrame(cell.x).add_prefix("x").copy().assign(y=cell.y)
        own = timed(lambda frame=frame: penreg.PenalizedGLM.from_formula("y ~ .", frame).fit())
        other = timed(lambda cell=cell: cell.model().fit())
        show(f"`y ~ .`, {cell.label}", "the same from arrays", medians(runs, a=own, b=other))

    res = penreg.PenalizedGLM.from_formula(FORMULA, births).fit()
    warnings.simplefilter("ignore", BootstrapWarning)  # a few replicates separate
    two, one = (timed(partial(res.bootstrap, 2000, n_jobs=n)) for n in (2, 1))
    show("birthwt: 2,000 replicates, `n_jobs=2`", "one worker", medians(1, a=two, b=one))

    with tempfile.TemporaryDirectory() as folder:
        births.to_csv(file := os.path.join(folder, "births.csv"), index=False)

        def process(code):
            return timed(lambda: subprocess.run([sys.executable, "-c", code, file], check=True))

        seconds = medians(runs, a=process(PENREG), b=process(STATSMODELS))
        show("New process: import, fit birthwt", "statsmodels", seconds)
        skglm = environment("skglm", "skglm")
        seconds = medians(
            runs,
            a=lambda: _first_call(sys.executable, *PENREG.rsplit("; ", 1), file),
            b=lambda: _first_call(skglm, SKGLM, "skglm.Lasso(0.1).fit(x, x[:, 0])"),
        )
        show("First fit after an install", "skglm's first fit", seconds)


def _peak(cell):
    """Return the peak memory of a default fit with its summary, over the size of the design."""
    tracemalloc.start()
    str(cell.model().fit().summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / cell.design.nbytes


def growth(runs):
    names = ("100,000 rows", "1,000,000 rows", "Time ratio", "Peak memory / design, each")
    header("Default tuned fits on 100 columns", "Family", *names)
    for family in FAMILIES:
        small, large = Cell(family, 100_000, 100), Cell(family, 1_000_000, 100)
        fits = [timed(lambda cell=cell: cell.model().fit()) for cell in (small, large)]
        short, long = medians(min(runs, 3), a=fits[0], b=fits[1]).values()
        peaks = f"{_peak(small):.2f}, {_peak(large):.2f}"  # once warm: loading code takes memory
        row(family, short, long, f"{long / short:.1f}", peaks)
    header("Default tuned fits at 500 x 100,000", "Family", "Seconds", "Peak memory / design")
    for family in FAMILIES:
        cell = Cell(family, 500, 100_000)
        start = time.perf_counter()
        cell.model().fit()
        row(family, time.perf_counter() - start, f"{_peak(cell):.2f}")
