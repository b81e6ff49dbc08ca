"""Paths beside glmnet and adelie. Times are in seconds."""

from functools import partial

from benchmarks.speed.cells import REAL, cells
from benchmarks.speed.peers import Peers, times_faster
from benchmarks.speed.simulated import SIMULATED, draw
from benchmarks.speed.tables import Table
from benchmarks.speed.timing import timed, unconverged
from penreg.penalties import TLP

CONCAVE = {"SCAD": "scad", "MCP": "mcp", "TLP": TLP(tau=0.1)}
COLUMNS = ("Cell", "penreg", "KKT", "Unconverged", "glmnet", "KKT", "adelie", "KKT", "Times faster")


def _path(cell, penalty):
    return cell.model().fit_path(penalty, cell.lams)


def _shown(seconds, path, cell):
    return f"{seconds:.3g}" + f", {len(path)} fits" * (len(path) < len(cell.lams))


def _lasso_table(title, sources, options):
    table = Table(title, *COLUMNS)
    with Peers(options, "path", "glmnet", "adelie") as peers:
        for cell in cells(sources, options):
            work = partial(_path, cell, "lasso")
            path = work()  # off the clock, since it may compile
            seconds, r, a = peers.race(cell, penreg=timed(work))
            kkt = f"{cell.worst_kkt(path.params):.0e}"
            own = _shown(seconds, path, cell), kkt, unconverged(path)
            table.row(cell.label, *own, r, r.kkt, a, a.kkt, times_faster(seconds, r, a))
    table.end()
    return table


def lasso(options):
    _lasso_table("Lasso paths", SIMULATED, options)


def real(options):
    _lasso_table("Lasso paths on real data", REAL, options)


def sweep(options):
    draws = map(draw, range(options.seed, options.seed + 40))
    rows = _lasso_table("Lasso paths on random designs", draws, options).rows
    worst = Table("The worst draws", *COLUMNS)
    for row in sorted((row for row in rows if row[-1]), key=lambda row: row[-1].value)[:5]:
        worst.row(*row)


def concave(options):
    names = (text for name in CONCAVE for text in (name, "Unconverged", "Times faster"))
    table = Table("SCAD, MCP and TLP paths", "Cell", "glmnet's lasso", *names)
    with Peers(options, "path", "glmnet") as peers:
        for cell in cells(SIMULATED, options):
            work = {name: partial(_path, cell, penalty) for name, penalty in CONCAVE.items()}
            paths, shown = [run() for run in work.values()], []
            *own, glmnet = peers.race(cell, **{name: timed(run) for name, run in work.items()})
            for path, seconds in zip(paths, own, strict=True):
                ratio = times_faster(seconds, glmnet)
                shown += [_shown(seconds, path, cell), unconverged(path), ratio]
            table.row(cell.label, glmnet, *shown)
    table.end()
