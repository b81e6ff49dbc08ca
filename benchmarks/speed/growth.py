"""How the time and memory of a default fit grow."""

import tracemalloc

import numpy as np

from benchmarks.speed.cells import cells
from benchmarks.speed.simulated import Simulated, each_family
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, timed


def _fit(cell):
    return timed(lambda: cell.model().fit())


def _peak(cell):
    """Return whether a fit failed, and its peak memory with the summary over the design's size."""
    tracemalloc.start()
    res = cell.model().fit()
    str(res.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return int(not res.converged), Ratio(peak / cell.design.nbytes)


def growth(options):
    runs, last = min(options.runs, 3), ("Unconverged", "Peak memory / design")
    names = ("Seconds", "With ten times the rows", "Time ratio")
    by_rows = ("Row-major: seconds", *last)
    table = Table("Default fits on tall data", "Cell", *names, *last, *by_rows)
    for small in cells(each_family(100_000, 100), options):
        large = Simulated(small.family, 10 * small.n, small.p).cell()
        small.model().fit()  # loading code takes time and memory
        short, long = medians(runs, a=_fit(small), b=_fit(large)).values()
        row = [small.label, short, long, Ratio(long / short), *_peak(large)]
        large.design = np.ascontiguousarray(large.design)
        table.row(*row, _fit(large)(), *_peak(large))
    table.end(costs=True)
    table = Table("Default fits on wide data", "Cell", "Seconds", *last)
    for cell in cells(each_family(500, 100_000), options):
        Simulated(cell.family, 100, 1_000).cell().model().fit()
        table.row(cell.label, _fit(cell)(), *_peak(cell))
    table.end(costs=True)
