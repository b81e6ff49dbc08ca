"""What formulas, imports, compilation and workers cost."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib.externals.loky import get_reusable_executor

import penreg
from benchmarks.speed.cells import wanted
from benchmarks.speed.install import environment
from benchmarks.speed.simulated import Simulated
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, timed

REPLICATES = 2_000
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


def _births():
    return penreg.PenalizedGLM.from_formula(FORMULA, penreg.datasets.load("birthwt"))


def _summary(runs):
    births, family = penreg.datasets.load("birthwt"), sm.families.Binomial()
    own = timed(lambda: str(penreg.PenalizedGLM.from_formula(FORMULA, births).fit().summary()))
    other = timed(lambda: str(smf.glm(FORMULA, births, family=family).fit().summary()))
    return _births().fit(), medians(runs, a=own, b=other)


def _formula(family, runs):
    cell = Simulated(family, 500, 10_000).cell()
    frame = pd.DataFrame(cell.x).add_prefix("x").copy().assign(y=cell.y)
    own = timed(lambda: penreg.PenalizedGLM.from_formula("y ~ .", frame).fit())
    return cell.model().fit(), medians(runs, a=own, b=timed(lambda: cell.model().fit()))


def _bootstrap(runs, cold):
    res = _births().fit()
    two, one = (timed(partial(res.bootstrap, REPLICATES, n_jobs=n)) for n in (2, 1))

    def restarted():
        get_reusable_executor(reuse=True).shutdown()
        return two()

    res.bootstrap(100, n_jobs=1)
    two()  # in full, so that both workers have loaded the solver
    return res, medians(runs, a=restarted if cold else two, b=one)


def _new_process(runs, cached):
    with tempfile.TemporaryDirectory() as folder:
        file = os.path.join(folder, "births.csv")
        penreg.datasets.load("birthwt").to_csv(file, index=False)
        if cached:
            own, other = (
                timed(partial(subprocess.run, [sys.executable, "-c", code, file], check=True))
                for code in (PENREG, STATSMODELS)
            )
        else:
            own = partial(_first_call, sys.executable, *PENREG.rsplit("; ", 1), file)
            skglm = environment("skglm", "skglm")
            other = partial(_first_call, skglm, SKGLM, "skglm.Lasso(0.1).fit(x, x[:, 0])")
        return _births().fit(), medians(runs, a=own, b=other)


BOOTSTRAP = f"birthwt: bootstrap of {REPLICATES:,}, two workers"
OWN_TASKS = [
    ("`y ~ .`, gaussian 500 x 10,000", "the same from arrays", partial(_formula, "gaussian")),
    ("`y ~ .`, binomial 500 x 10,000", "the same from arrays", partial(_formula, "binomial")),
    (f"{BOOTSTRAP}, warm", "one worker", partial(_bootstrap, cold=False)),
    (f"{BOOTSTRAP}, cold", "one worker", partial(_bootstrap, cold=True)),
]
PEER_TASKS = [
    ("birthwt: formula, tuned TLP, summary", "one statsmodels GLM", _summary),
    ("New process: import, fit birthwt", "statsmodels", partial(_new_process, cached=True)),
    ("First fit after an install", "skglm's first fit", partial(_new_process, cached=False)),
]


def overhead(options):
    names = ("penreg", "Unconverged", "Beside", "That takes", "Times faster")
    table = Table("Formulas, workers, start-up and compilation", "Task", *names)
    for label, beside, task in OWN_TASKS + ([] if options.alone else PEER_TASKS):
        if wanted(label, options):
            res, seconds = task(options.runs)
            own, other = seconds.values()
            table.row(label, own, int(not res.converged), beside, other, Ratio(other / own))
    table.end()
