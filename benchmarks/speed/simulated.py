"""Simulated cells: a fixed list, and seeded random draws."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.speed.cells import Cell

FAMILIES = ("gaussian", "binomial", "poisson", "cox")


def _ar(rng, noise, rho):
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1.0], [1.0, -rho], noise, axis=1)


def _factor(rng, noise, loading):
    """One standard normal column, times `loading`, is added to every column."""
    return noise + loading * rng.standard_normal((len(noise), 1))


def _blocks(rng, noise, rho, size=20):
    n, p = noise.shape
    shared = rng.standard_normal((n, p // size + 1))[:, np.arange(p) // size]
    return np.sqrt(1 - rho) * noise + np.sqrt(rho) * shared


def _collinear(rng, noise, rho):
    """Pairs of nearly equal columns."""
    return _blocks(rng, noise, rho, size=2)


def _binary(rng, x):
    """From 5 to 50% of each column are ones."""
    ranks = x.argsort(axis=0).argsort(axis=0)
    return (ranks < len(x) * rng.uniform(0.05, 0.5, x.shape[1])).astype(float)


def _dummy(rng, x):
    """Every fourth column is cut into five unequal levels, of which the first is the baseline."""
    source, level = x[:, np.arange(x.shape[1]) // 4 * 4], np.arange(x.shape[1]) % 4
    levels = np.digitize(source.argsort(axis=0).argsort(axis=0) / len(x), [0.4, 0.7, 0.85, 0.95])
    return (levels == level + 1).astype(float)


def _mixed(rng, x):
    parts = zip(("binary", "skewed", "dummy"), np.array_split(x, 3, axis=1), strict=True)
    return np.hstack([KINDS[kind](rng, part) for kind, part in parts])


STRUCTURES = {"AR": _ar, "factor": _factor, "blocks": _blocks, "collinear": _collinear}
KINDS = {
    "normal": lambda rng, x: x,
    "binary": _binary,
    "skewed": lambda rng, x: np.exp(x / x.std(axis=0)),
    "dummy": _dummy,
    "mixed": _mixed,
}


@dataclass
class Simulated:
    """Ten columns have an effect, or a third of them if that is fewer."""

    family: str
    n: int
    p: int
    structure: str = "AR"
    strength: float = 0.5  # the correlation, or the factor's loading
    kind: str = "normal"
    signal: float = 1.0  # times 0.5 for each standardized effect, or 0.25 for counts
    rare: bool = False  # 1% events
    strata: int = 1
    tied: bool = False  # 50 distinct times
    seed: int = 0  # with 0 the effects' signs alternate, and otherwise they are random

    @property
    def label(self):
        parts = {
            f"{self.family} {self.n:,} x {self.p:,}": True,
            f"{self.structure} {self.strength:g}": True,
            self.kind: self.kind != "normal",
            f"signal {self.signal:g}": self.signal != 1,
            "1% events": self.rare,
            f"{self.strata} strata": self.strata > 1,
            "tied": self.tied,
            f"draw {self.seed:02}": self.seed,
        }
        return ", ".join(text for text, shown in parts.items() if shown)

    def cell(self):
        rng = np.random.default_rng(self.seed)
        x = STRUCTURES[self.structure](rng, rng.standard_normal((self.n, self.p)), self.strength)
        x, count = KINDS[self.kind](rng, x), min(10, self.p // 3)
        active = x[:, :: self.p // count][:, :count]
        signs = rng.choice([-1, 1], count) if self.seed else (-1) ** np.arange(count)
        eta = (active - active.mean(axis=0)) / active.std(axis=0) @ signs * self.signal / 2
        return Cell(self.label, self.family, x, *self.respond(rng, eta))

    def respond(self, rng, eta):
        if self.family == "gaussian":
            return (eta + rng.standard_normal(self.n),)
        if self.family == "poisson":  # the cap is for skewed columns
            return (rng.poisson(np.exp(np.minimum(eta / 2, 6))).astype(float),)
        if self.family == "binomial":
            latent = eta + rng.logistic(size=self.n)
            return ((latent > (np.quantile(latent, 0.99) if self.rare else 0)).astype(float),)
        strata = np.arange(self.n) % self.strata
        death = rng.exponential(np.exp(strata / self.strata - eta))
        end = rng.exponential(3, self.n)
        end *= np.quantile(death / end, 0.01) if self.rare else 1
        time, status = np.minimum(death, end), (death <= end).astype(float)
        if self.tied:
            time = 1.0 + time.argsort().argsort() * 50 // self.n
        return time, status, strata if self.strata > 1 else None


def each_family(*design):
    return [Simulated(family, *design) for family in FAMILIES]


SIMULATED = [
    *each_family(200, 10),
    *each_family(5_000, 200),
    *each_family(500, 10_000),
    *each_family(100_000, 100),
    *each_family(4_000, 400, "factor", 0.7),
    *each_family(300, 4_000, "factor", 0.4),
    *each_family(40_000, 60, "factor", 1),
    *each_family(1_000, 1_000, "blocks", 0.7),
    *each_family(1_000, 100, "collinear", 0.999),
    *each_family(3_000, 150, "AR", 0.5, "mixed"),
    Simulated("binomial", 5_000, 200, "factor", 3),  # a correlation of 0.9
    Simulated("gaussian", 500, 10_000, "factor", 3),
    Simulated("cox", 5_000, 100, strata=5, tied=True),
    Simulated("cox", 2_000, 50, "factor", 0.7, strata=200),
    Simulated("binomial", 20_000, 100, rare=True),
    Simulated("cox", 20_000, 100, rare=True),
]


def draw(seed):
    """A random design of at most 300,000 numbers. One seed always gives the same."""
    rng = np.random.default_rng([seed, 1])
    n = int(np.exp(rng.uniform(np.log(60), np.log(10_000))))
    p = int(np.exp(rng.uniform(np.log(6), np.log(300_000 / n))))
    strengths = {
        "AR": (0, 0.5, 0.8, 0.95),
        "factor": (0.3, 0.7, 1, 2),
        "blocks": (0.3, 0.6, 0.9),
        "collinear": (0.99, 0.999),
    }
    family, structure = FAMILIES[seed % 4], str(rng.choice(list(strengths)))
    strength, kind = rng.choice(strengths[structure]), str(rng.choice(["normal", *KINDS]))
    design = Simulated(family, n, p, structure, strength, kind, seed=seed)
    design.signal = rng.choice([0.1, 0.5, 1, 2])
    if family == "cox":
        design.strata, design.tied = rng.choice([1, 1, 4]), rng.random() < 0.5
    return design
