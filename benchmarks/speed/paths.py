"""Paths and tuned fits beside glmnet and adelie. Times are in seconds."""

import tempfile
import warnings
from functools import partial

from benchmarks.speed.cells import hard_cells, main_cells
from benchmarks.speed.peers import Peer
from benchmarks.speed.timing import header, mean_ratio, medians, row, timed
from penreg.exceptions import SeparationWarning
from penreg.penalties import TLP

CONCAVE = {"SCAD": "scad", "MCP": "mcp", "TLP": TLP(tau=0.1)}
GLMNET_DEFAULT = "path 1e-7"


def path(cell, penalty):
    return cell.model().fit_path(penalty, cell.lams)


def ours(cell, penalty):
    return timed(partial(path, cell, penalty))


def lasso(runs):
    names = ("penreg", "KKT", "glmnet", "KKT", "adelie", "KKT")
    header("Lasso paths", "Cell", *names, "Times faster")
    ratios = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Peer.glmnet(folder) as r,
        Peer.adelie(folder) as a,
    ):
        for cell in main_cells():
            r.load(cell)
            a.load(cell)
            peers = {"glmnet": partial(r.ask, GLMNET_DEFAULT), "adelie": partial(a.ask, "path")}
            seconds = medians(runs, penreg=ours(cell, "lasso"), **peers).values()
            kkt = cell.worst_kkt(path(cell, "lasso").params), r.worst_kkt(cell), a.worst_kkt(cell)
            own, *others = seconds
            ratios.append(min(others) / own)
            pairs = [item for s, k in zip(seconds, kkt, strict=True) for item in (s, f"{k:.0e}")]
            row(cell.label, *pairs, f"{ratios[-1]:.2f}")
    row("Geometric mean", *[""] * 6, mean_ratio(ratios))


def concave(runs):
    header(
        "SCAD, MCP and TLP paths",
        "Cell",
        "glmnet's lasso",
        *(f"{n} (times faster)" for n in CONCAVE),
    )
    ratios = {name: [] for name in CONCAVE}
    warnings.simplefilter("ignore", SeparationWarning)  # the table shows where a path ends early
    with tempfile.TemporaryDirectory() as folder, Peer.glmnet(folder) as r:
        for cell in main_cells():
            r.load(cell)
            own = {name: ours(cell, penalty) for name, penalty in CONCAVE.items()}
            seconds, shown = medians(runs, glmnet=partial(r.ask, GLMNET_DEFAULT), **own), []
            for name, penalty in CONCAVE.items():
                ratios[name].append(seconds["glmnet"] / seconds[name])
                fits = len(path(cell, penalty)) if cell.p > cell.n else 100
                ended = f", {fits} fits" if fits < 100 else ""
                shown.append(f"{seconds[name]:.3g} ({ratios[name][-1]:.2f}){ended}")
            row(cell.label, seconds["glmnet"], *shown)
    row("Geometric mean", "", *map(mean_ratio, ratios.values()))


def tuned(runs):
    header("Default tuned fits", "Cell", "penreg", "cv.glmnet", "Times faster")
    ratios = []
    with tempfile.TemporaryDirectory() as folder, Peer.glmnet(folder) as r:
        for cell in main_cells():
            r.load(cell)
            fit = timed(lambda cell=cell: cell.model().fit().bse)
            # cv.glmnet takes up to a minute on the large cells, so there it runs once.
            turns = runs if cell.n * cell.p < 1e6 else 1
            fit()
            own, theirs = medians(turns, penreg=fit, glmnet=partial(r.ask, "cv")).values()
            ratios.append(theirs / own)
            row(cell.label, own, theirs, f"{ratios[-1]:.1f}")
    row("Geometric mean", "", "", mean_ratio(ratios))


def hard(runs):
    names = ("penreg", "KKT", "glmnet", "KKT", "glmnet's thresh")
    header("Hard lasso paths", "Cell", *names, "Times faster")
    with tempfile.TemporaryDirectory() as folder, Peer.glmnet(folder) as r:
        for cell in hard_cells():
            r.load(cell)
            own = medians(runs, penreg=ours(cell, "lasso"))["penreg"]
            # Tighten glmnet until it reaches penreg's tolerance, or has lost five times over.
            for power in range(7, 17):
                theirs, kkt = r.ask(f"path 1e-{power}"), r.worst_kkt(cell)
                if kkt <= 1e-5 or theirs > 5 * own:
                    break
            own_kkt = cell.worst_kkt(path(cell, "lasso").params)
            ratio = "over " * bool(kkt > 1e-5) + f"{theirs / own:.1f}"
            row(cell.label, own, f"{own_kkt:.0e}", theirs, f"{kkt:.0e}", f"1e-{power}", ratio)
