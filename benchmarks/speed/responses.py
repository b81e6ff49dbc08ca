"""Multinomial paths beside glmnet's grouped ones, and how the other models grow."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse, special

import penreg
from benchmarks.speed.cells import Cell, cells, wanted
from benchmarks.speed.peers import Peers, times_faster
from benchmarks.speed.simulated import STRUCTURES
from benchmarks.speed.sparse import Sparse
from benchmarks.speed.tables import Ratio, Table
from benchmarks.speed.timing import medians, timed, unconverged


class ClassCell(Cell):
    @property
    def width(self):
        return int(self.y.max())

    def model(self):
        return penreg.PenalizedMNLogit(self.y, self.design)

    def _gradient(self, eta):
        misses = special.softmax(eta, axis=1) - np.eye(eta.shape[1])[self.y.astype(int)]
        slopes = self.x.T @ misses - np.outer(self.check.centres, misses.sum(axis=0))
        return slopes / self.check.scales[:, None] / self.n

    @cached_property
    def lams(self):
        null = np.log(np.bincount(self.y.astype(int))) + np.zeros((self.n, 1))
        top = np.linalg.norm(self._gradient(null), axis=1).max()
        return top * np.geomspace(1, 0.05 if self.p >= self.n else 1e-3, 100)

    def worst_kkt(self, params):
        """`params` are against the first class: by fit, column and class."""
        params, worst = np.reshape(params, (-1, self.p + 1, self.width)), 0.0
        for lam, own in zip(self.lams, params, strict=False):
            own = np.c_[np.zeros(len(own)), own]
            gradient, slopes = (
                self._gradient(own[0] + self.x @ own[1:]),
                own[1:] - own[1:].mean(1)[:, None],
            )
            sizes = np.linalg.norm(slopes, axis=1)
            pulled = gradient + lam * slopes / np.maximum(sizes, 1e-300)[:, None]
            worst = max(worst, (np.linalg.norm(pulled, axis=1) - lam * (sizes == 0)).max())
        return worst / self.lams[0]


@dataclass
class Classes:
    """Ten dense columns have effects on all classes, or fifty common words."""

    count: int
    n: int
    p: int
    structure: str = "AR"

    @property
    def label(self):
        return f"{self.count} classes, {self.n:,} x {self.p:,}, {self.structure}"

    def cell(self):
        rng = np.random.default_rng(0)
        if self.structure == "sparse":
            x = Sparse("binomial", self.n, self.p).columns(rng)
        else:
            x = STRUCTURES[self.structure](rng, rng.normal(size=(self.n, self.p)), 0.5)
        active = (
            x[:, rng.permutation(500)[:50]].toarray()
            if sparse.issparse(x)
            else x[:, :: self.p // 10]
        )
        effects = rng.normal(0, 1.5 / np.sqrt(active.shape[1]), (active.shape[1], self.count))
        eta = (active - active.mean(axis=0)) / active.std(axis=0) @ effects
        return ClassCell(
            self.label, "multinomial", x, 1.0 * (eta + rng.gumbel(size=eta.shape)).argmax(1)
        )


SHAPES = [(20_000, 20), (5_000, 100), (2_000, 200, "factor"), (200, 5_000), (500, 2_000, "factor")]
SHAPES += [(5_000, 10_000, "sparse"), (20_000, 50_000, "sparse")]
CELLS = [Classes(count, *shape) for shape in SHAPES for count in (3, 10)]


def _path(cell):
    return cell.model().fit_path("lasso", cell.lams)


def multinomial(options):
    names = ("penreg", "KKT", "Unconverged", "glmnet", "KKT", "Times faster")
    table = Table("Multinomial lasso paths", "Cell", *names)
    with Peers(options, "path", "glmnet") as peers:
        for cell in cells(CELLS, options):
            path = _path(cell)
            seconds, r = peers.race(cell, penreg=timed(partial(_path, cell)))
            kkt = f"{cell.worst_kkt(path.params):.0e}"
            table.row(
                cell.label, seconds, kkt, unconverged(path), r, r.kkt, times_faster(seconds, r)
            )
    table.end()


def _fit(kind, n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 20))
    eta = x[:, :4] @ [0.5, -0.5, 0.3, -0.3]
    latent, times = (
        eta + rng.logistic(size=n),
        rng.exponential([2 + 0 * eta, np.exp(-eta), 1 + 0 * eta]),
    )
    model = {
        "ordinal": partial(penreg.PenalizedOrderedModel, np.digitize(latent, [-2, -1, 0, 1]), x),
        "matched": partial(penreg.PenalizedConditionalLogit, latent > 0.8, x, np.arange(n) // 5),
        "Fine-Gray": partial(penreg.PenalizedFineGray, times.min(axis=0), x, times.argmin(axis=0)),
    }[kind]
    return timed(lambda: model().fit().summary())


def responses(options):
    names = ("10,000 rows", "100,000 rows", "Ratio")
    table = Table("Default fits with their summary, on 20 columns", "Model", *names)
    for kind in ("ordinal", "matched", "Fine-Gray"):
        if wanted(kind, options):
            _fit(kind, 1_000)()
            small, large = medians(
                min(options.runs, 3), a=_fit(kind, 10_000), b=_fit(kind, 100_000)
            ).values()
            table.row(kind, small, large, Ratio(large / small))
