"""Default fits on Parquet files that are larger than the workers' memory."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.tables import Table
from penreg import PenalizedGLM

LIMIT = 700e6  # bytes for each worker
ROWS, FILES = 110_000, 50
NUMBERS, REGIONS, PLANS = 20, 50, 31
RIGHT = " + ".join(["region", "plan", *(f"x{j}" for j in range(NUMBERS))])
RESPONSES = {"binomial": "ill", "gaussian": "cost"}


def claims(number):
    """Return one file's rows. The files are sorted by region, and their columns drift."""
    rng = np.random.default_rng(number)
    x = rng.normal(size=(ROWS, NUMBERS)) + 0.5 * rng.normal(number / FILES, size=(ROWS, 1))
    region = np.sort(rng.integers(10, size=ROWS) + 10 * (number // 10))
    plan = rng.integers(PLANS, size=ROWS)
    eta = x[:, :5] @ [0.5, -0.4, 0.3, 0.1, -0.05] + 0.4 * (region % 17 == 3) - 0.3 * (plan == 7) - 1
    frame = pd.DataFrame(x.astype("float32")).add_prefix("x")
    return frame.assign(
        region=pd.Categorical.from_codes(region, [f"r{k:02}" for k in range(REGIONS)]),
        plan=pd.Categorical.from_codes(plan, [f"p{k:02}" for k in range(PLANS)]),
        ill=rng.logistic(eta) > 0,
        cost=rng.normal(eta),
    )


def _fit(family, data):
    start = time.perf_counter()
    res = PenalizedGLM.from_formula(f"{RESPONSES[family]} ~ {RIGHT}", data).fit()
    str(res.summary())
    return res, time.perf_counter() - start


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000


def partitioned(options):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    names = ("Rows", "Design, MB", "Parquet, MB", "Workers", "Seconds", "Passes", "Columns kept")
    table = Table("Default fits on Dask", "Family", *names, "Peak MB: a worker", "The caller")

    def row(family, files, workers, found, *peaks):
        (res, seconds), stored = found, sum(file.stat().st_size for file in files)
        sizes = (8 * res.nobs * len(res.params), stored)
        passes = res.mle_retvals["passes"] + 1 if "passes" in res.mle_retvals else ""
        rest = (workers, seconds, passes, len(res.selected), *peaks)
        table.row(family, f"{res.nobs:,.0f}", *(f"{size / 1e6:,.0f}" for size in sizes), *rest)

    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number:03}.parquet") for number in range(FILES)]
        for number, file in enumerate(files):
            claims(number).to_parquet(file)
        tenth = files[::10]
        for workers, parts in ((2, [tenth, files]), (1, [files])):
            settings = {"threads_per_worker": 1, "memory_limit": LIMIT, "dashboard_address": None}
            with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
                for family in RESPONSES:
                    _fit(family, dd.read_parquet(files[:2]))  # each process loads its code
                    for part in parts:
                        found = _fit(family, dd.read_parquet(part))
                        row(family, part, workers, found, max(client.run(_peak).values()), _peak())
        for family in RESPONSES:
            row(family, files, "in memory", _fit(family, pd.read_parquet(files)), "", _peak())
