"""Tuned fits beside 10-fold cv.glmnet. Times are in seconds."""

from functools import partial

from benchmarks.speed.cells import Real, cells
from benchmarks.speed.peers import Peers, times_faster
from benchmarks.speed.simulated import each_family
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import rehearse, timed, unconverged
from penreg.tuning import CV

CV_CELLS = [
    *each_family(200, 10),
    *each_family(5_000, 200),
    *each_family(1_000, 100, "factor", 0.7),
    *each_family(200, 2_000, "blocks", 0.7),
    *map(Real, ("diabetes", "meats", "birthwt", "breast_cancer", "alzheimer", "randhie", "pbc")),
]
TUNED_CELLS = [
    *each_family(200, 10),
    *each_family(5_000, 200),
    *map(Real, ("diabetes", "breast_cancer", "pbc")),
]


def by_cv(cell, penalty, lams=None):
    return cell.model().fit(penalty, lams, tune=CV(folds=cell.folds))


def cv(options):
    """Unconverged fits are counted on the path of all the rows. Those of folds show as warnings."""
    lasso = ("Lasso", "Unconverged", "cv.glmnet", "Times faster")
    tlp = ("TLP", "Unconverged", "TLP / lasso")
    table = Table("Cross-validation with the same folds", "Cell", *lasso, *tlp, "Warnings")
    with Peers(options, "cv", "glmnet") as peers:
        for cell in cells(CV_CELLS, options):
            work = {
                "lasso": partial(by_cv, cell, "lasso", cell.lams),
                "TLP": partial(by_cv, cell, "tlp"),
            }
            fits = {name: rehearse(run) for name, run in work.items()}
            warned = " ".join(f"({name}) {text}" for name, (_, text) in fits.items() if text)
            failed = {name: unconverged(res.path) for name, (res, _) in fits.items()}
            own, slower, glmnet = peers.race(cell, **{n: timed(run) for n, run in work.items()})
            lasso = own, failed["lasso"], glmnet, times_faster(own, glmnet)
            table.row(cell.label, *lasso, slower, failed["TLP"], Ratio(slower / own), warned)
    table.end(costs=True)


def _default(cell):
    res = cell.model().fit()
    return res, res.bse


def tuned(options):
    """Only the chosen fit is counted: asking for its path would solve fits that tuning skips."""
    names = ("penreg", "Unconverged", "cv.glmnet", "Times faster", "Warnings")
    title = "Default fits (TLP by an information criterion) beside the lasso by 10-fold CV"
    table = Table(title, "Cell", *names)
    with Peers(options, "cv", "glmnet") as peers:
        for cell in cells(TUNED_CELLS, options):
            (res, _), warned = rehearse(work := partial(_default, cell))
            own, glmnet = peers.race(cell, penreg=timed(work))
            ratio = times_faster(own, glmnet)
            table.row(cell.label, own, int(not res.converged), glmnet, ratio, warned)
    table.end()
