"""A cell: the data, grid and folds that every program gets."""

from functools import cached_property

import numpy as np
from scipy import sparse

import penreg
from benchmarks import real
from benchmarks.speed.kkt import Check


class Cell:
    #: The number of coefficients for each column.
    width = 1

    def __init__(self, label, family, x, y, status=None, strata=None):
        self.label, self.family, self.y = label, family, y
        self.n, self.p = x.shape
        self.status = np.ones(self.n) if status is None else status
        self.strata = np.zeros(self.n, int) if strata is None else strata
        self.stratified = strata is not None
        if sparse.issparse(x):
            ones = [] if family == "cox" else [sparse.csc_array(np.ones((self.n, 1)))]
            self.design, self.x = sparse.hstack([*ones, x], "csc"), x
            return
        # Column-major, as the other programs get it, and as a data frame holds it.
        self.design = np.asfortranarray(x if family == "cox" else np.insert(x, 0, 1.0, axis=1))
        self.x = self.design[:, -self.p :]

    def arrays(self):
        """What the other programs read, by name."""
        found = {name: getattr(self, name) for name in ("y", "status", "strata", "lams", "folds")}
        if sparse.issparse(x := self.x):
            return found | {"x": x.data, "rows": x.indices, "starts": x.indptr}
        return found | {"x": x.T, "starts": np.empty(0)}

    def model(self):
        if self.family == "cox":
            strata = self.strata if self.stratified else None
            return penreg.PenalizedCoxPH(self.y, self.design, status=self.status, strata=strata)
        return penreg.PenalizedGLM(self.y, self.design, family=self.family)

    @cached_property
    def check(self):
        return Check(self)

    @cached_property
    def lams(self):
        return self.check.lam_max() * np.geomspace(1, 0.05 if self.p >= self.n else 1e-3, 100)

    @cached_property
    def folds(self):
        """Labels from 1 to 10, which share out the events evenly."""
        events = self.y if self.family == "binomial" else self.status
        return np.argsort(np.argsort(events + np.random.default_rng(0).random(self.n))) % 10 + 1

    def worst_kkt(self, params):
        return self.check.worst(self.lams, params)


class Real:
    """A real data set, not yet read."""

    def __init__(self, name):
        self.name, self.label = name, f"{real.FAMILIES[name]} {name}"

    def cell(self):
        data = real.load(self.name)
        label = "{} {:,} x {:,}".format(self.label, *data.X.shape)
        return Cell(label, data.family, data.X, data.y, data.status)


REAL = [Real(name) for name in real.FAMILIES]


def wanted(label, options):
    return not options.only or any(text.lower() in label.lower() for text in options.only)


def cells(sources, options):
    """Make the cells that `--only` allows, one at a time."""
    return (source.cell() for source in sources if wanted(source.label, options))
