"""What debias() costs beside the fit. Times are in seconds."""

from functools import partial

from benchmarks.speed.cells import Real, cells
from benchmarks.speed.simulated import each_family
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, timed

CASES = [
    ("all", [Real("birthwt"), *each_family(200, 1_000)]),
    ("selected", each_family(500, 10_000)),
]


def debias(options):
    table = Table("Debiased intervals", "Cell", "Columns", "Fit", "debias()", "Times the fit")
    for columns, sources in CASES:
        for cell in cells(sources, options):
            work = partial(
                cell.model().fit().debias, "all" if columns == "all" else None, progress=False
            )
            runs, fit = min(options.runs, 3), timed(lambda cell=cell: cell.model().fit())
            own, extra = medians(runs, a=fit, b=timed(work)).values()
            table.row(cell.label, columns, own, extra, Ratio(extra / own))
    table.end(costs=True)
