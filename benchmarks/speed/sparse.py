"""Sparse designs: lasso paths beside glmnet, and how time and memory grow. Times are in seconds."""

import tracemalloc
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse as arrays

import penreg
from benchmarks.speed.cells import Cell, cells, wanted
from benchmarks.speed.peers import Peers, times_faster
from benchmarks.speed.simulated import FAMILIES, Simulated
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, timed, unconverged


@dataclass
class Sparse:
    """Word counts by Zipf's law, or one-hot factors. Fifty common columns have an effect."""

    family: str
    n: int
    p: int
    kind: str = "counts"
    per_row: int = 40  # words, or factors

    @property
    def label(self):
        return f"{self.family} {self.n:,} x {self.p:,}, {self.kind}, {self.per_row} a row"

    def columns(self, rng):
        factors = self.per_row if self.kind == "one-hot" else 1
        odds = 1 / (np.arange(self.p // factors) + 10.0) ** (1 if factors == 1 else 0.5)
        drawn = rng.choice(len(odds), (self.n, self.per_row), p=odds / odds.sum())
        drawn = drawn * factors + np.arange(self.per_row) % factors
        rows = np.repeat(np.arange(self.n), self.per_row)
        return arrays.csc_array((np.ones(drawn.size), (rows, drawn.ravel())), (self.n, self.p))

    def cell(self):
        rng = np.random.default_rng(0)
        x = self.columns(rng)
        active = x[:, rng.permutation(500)[:50]].toarray()
        eta = (active - active.mean(axis=0)) / active.std(axis=0) @ rng.choice([-0.2, 0.2], 50)
        response = Simulated(self.family, self.n, self.p).respond(rng, np.clip(eta, -8, 8))
        return Cell(self.label, self.family, x, *response)


SHAPES = [(5_000, 10_000), (20_000, 5_000, "one-hot", 10), (50_000, 100_000), (100_000, 200_000)]
SHAPES += [(100_000, 200_000, "one-hot", 10)]
CELLS = [Sparse(family, *shape) for shape in SHAPES for family in FAMILIES]


def _path(cell):
    return cell.model().fit_path("lasso", cell.lams)


def sparse(options):
    names = ("penreg", "Columns kept", "KKT", "Unconverged", "glmnet", "KKT", "Times faster")
    table = Table("Lasso paths on sparse designs", "Cell", *names)
    with Peers(options, "path", "glmnet") as peers:
        for cell in cells(CELLS, options):
            path = _path(cell)
            seconds, r = peers.race(cell, penreg=timed(partial(_path, cell)))
            own = f"{path.table['size'].max():,}", f"{cell.worst_kkt(path.params):.0e}"
            table.row(
                cell.label, seconds, *own, unconverged(path), r, r.kkt, times_faster(seconds, r)
            )
    table.end()


def _shops(rows, levels):
    """One shop in a hundred differs from the rest."""
    rng = np.random.default_rng(0)
    shop, x = rng.integers(levels, size=rows), rng.normal(size=rows)
    y = x + (rng.normal(0, 2, levels) * (rng.random(levels) < 0.01))[shop] + rng.normal(size=rows)
    frame = pd.DataFrame({"y": y, "x": x, "shop": pd.Categorical(shop)})
    return lambda: str(penreg.PenalizedGLM.from_formula("y ~ x + shop", frame).fit().summary())


def _megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def sparse_growth(options):
    tasks = {
        "Logistic lasso path, counts, 10,000 x 20,000": lambda times: partial(
            _path, Sparse("binomial", 10_000 * times, 20_000 * times).cell()
        ),
        "`y ~ x + shop` with its summary, 30,000 rows, 2,000 shops": lambda times: _shops(
            30_000 * times, 2_000 * times
        ),
    }
    names = ("Seconds", "At ten times the size", "Ratio", "Peak MB", "At ten times", "Ratio")
    table = Table("Sparse fits at two sizes", "Task", *names)
    for label, task in tasks.items():
        if wanted(label, options):
            small, large = task(1), task(10)
            small()
            times = [*medians(min(options.runs, 3), a=timed(small), b=timed(large)).values()]
            peaks = [_megabytes(small), _megabytes(large)]
            table.row(label, *times, Ratio(times[1] / times[0]), *peaks, Ratio(peaks[1] / peaks[0]))
