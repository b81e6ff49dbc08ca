"""Coverage, length, false discoveries and power of debias(), beside a plain debiased lasso.

python -m benchmarks.debias [--reps 500] [--only TEXT] [--peer]
"""

import argparse
import re
import time
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import signal, special

import penreg
from benchmarks import real


@dataclass
class Design:
    """Five effects of `strength` standard errors, some of them on neighbouring columns."""

    family: str
    n: int
    p: int
    columns: str
    strength: float
    twist: str = ""

    @property
    def label(self):
        name = f"{self.family} {self.n} x {self.p:,}, {self.columns}"
        return f"{name}, {'weak' if self.strength < 5 else 'strong'}" + f", {self.twist}" * bool(
            self.twist
        )

    @cached_property
    def beta(self):
        unit = {"binomial": 2.4, "cox": 1.2}.get(self.family, 1) / np.sqrt(self.n)
        beta = np.zeros(self.p)
        beta[[0, 1, 3, 4, 6]] = self.strength * unit * np.array([1.3, 1, -1, 0.8, 0.6])
        return beta

    @cached_property
    def _table(self):
        table = real.load(self.columns).X
        table = table[:, table.std(axis=0) > 0]
        return table[:, np.random.default_rng(0).permutation(table.shape[1])[: self.p]]

    def draw_columns(self, rng):
        noise = rng.normal(size=(self.n, self.p))
        if self.columns == "AR":
            noise[:, 1:] *= 0.8
            return signal.lfilter([1.0], [1.0, -0.6], noise, axis=1)
        if self.columns == "common factor":
            return (noise + 0.7 * rng.normal(size=(self.n, 1))) / np.sqrt(1.49)
        x = self._table[rng.permutation(len(self._table))[: self.n]]
        return (x - self._table.mean(axis=0)) / self._table.std(axis=0)

    def draw(self, rng):
        """Return a model, with its columns and its response."""
        x, noise, more = self.draw_columns(rng), rng.normal(size=self.n), {}
        if self.twist == "heteroskedastic":
            noise *= (0.5 + np.abs(x[:, 0])) / np.sqrt(2.05)
        if self.twist == "clustered":
            more["cluster"] = site = np.arange(self.n) // 5
            x, noise = (
                (x + x[site * 5 + 4] * (np.arange(self.n) % 5 < 4)[:, None]) / np.sqrt(1.8),
                (noise + rng.normal(size=self.n)[site]) / np.sqrt(2),
            )
        eta, uniform = x @ self.beta, special.ndtr(noise)
        if self.family == "cox":
            death, end = -np.log(uniform) * np.exp(-eta), rng.exponential(3, self.n)
            return penreg.PenalizedCoxPH(np.minimum(death, end), x, death <= end, **more), x, None
        y = {
            "binomial": lambda: 1.0 * (uniform < special.expit(eta)),
            "poisson": lambda: rng.poisson(np.exp(eta)),
            "negative_binomial": lambda: rng.poisson(2 * np.exp(eta) * rng.gamma(2, 0.5, self.n)),
            "gamma": lambda: np.exp(eta) * rng.exponential(size=self.n),
        }.get(self.family, lambda: eta + noise)()
        exog = np.c_[x, np.ones(self.n)]
        if self.family == "huber":
            return penreg.PenalizedRLM(eta + 0.8 * rng.standard_t(3, self.n), exog), x, None
        return penreg.PenalizedGLM(y, exog, self.family, **more), x, y


DESIGNS = [
    Design("gaussian", 100, 8, "AR", 2.5),
    Design("gaussian", 200, 1000, "AR", 3),
    Design("gaussian", 200, 300, "common factor", 3),
    Design("gaussian", 200, 300, "common factor", 8),
    Design("gaussian", 150, 100, "AR", 3, "heteroskedastic"),
    Design("gaussian", 250, 100, "AR", 4, "clustered"),
    Design("gaussian", 150, 100, "alzheimer", 3),
    Design("binomial", 200, 8, "AR", 7),
    Design("binomial", 300, 200, "AR", 3),
    Design("binomial", 300, 100, "common factor", 6),
    Design("binomial", 300, 20, "AR", 3, "clustered"),
    Design("binomial", 300, 30, "breast_cancer", 3),
    Design("poisson", 200, 200, "AR", 3),
    Design("negative_binomial", 200, 20, "common factor", 3),
    Design("gamma", 200, 60, "AR", 3),
    Design("huber", 150, 20, "AR", 3),
    Design("cox", 150, 15, "AR", 7),
    Design("cox", 200, 200, "AR", 3),
    Design("cox", 200, 100, "common factor", 6),
]
#: The five effects, two null neighbours, and a null far from them.
WATCHED = [0, 1, 3, 4, 6, 2, 5, 7]


def misses(bounds, truth):
    return ~((bounds[:, 0] <= truth) & (truth <= bounds[:, 1]))


def trial(design, rng):
    model, _, _ = design.draw(rng)
    res, names = model.fit(), model.exog_names
    named, picked = res.debias([names[j] for j in WATCHED]), res.debias()
    bounds = named.conf_int().loc[[names[j] for j in WATCHED]].to_numpy()
    truth = design.beta[[names.index(name) for name in picked.params.index]]
    found = design.beta[[names.index(name) for name in picked.discoveries(0.1)]]
    return {
        "covered": ~misses(bounds, design.beta[WATCHED]),
        "given": ~np.isnan(bounds[:, 0]),
        "naive": ~misses(res.conf_int()[WATCHED[:5]], design.beta[WATCHED[:5]]),
        "length": np.nanmean(np.diff(bounds)),
        "picked": len(truth),
        "picked misses": [
            misses(picked.conf_int(0.05, how).to_numpy(), truth).sum() for how in (None, "fcr")
        ],
        "fdp": np.sum(found == 0) / max(len(found), 1),
        "power": np.count_nonzero(found) / 5,
    }


def measure(design, reps):
    rng = np.random.default_rng(zlib.crc32(design.label.encode()))
    trials = [trial(design, rng) for _ in range(reps)]
    mean = {key: np.nanmean([t[key] for t in trials], axis=0) for key in trials[0]}
    covered = mean["covered"] / mean["given"]
    picked = 1 - mean["picked misses"] / mean["picked"]
    shares = [
        covered.mean(),
        covered.min(),
        1 - mean["given"].mean(),
        mean["naive"].mean(),
        *picked,
        mean["fdp"],
        mean["power"],
    ]
    return [*(f"{100 * share:.1f}" for share in shares), f"{mean['length']:.2f}"]


def debiased_lasso(x, y):
    """Return the intervals of van de Geer and others (2014), with each lasso tuned by CV."""
    x, y = x - x.mean(axis=0), y - y.mean()
    fit = penreg.PenalizedGLM(y, x).fit("lasso", tune="cv")
    residuals, bounds = y - x @ fit.params, []
    sigma = np.sqrt(residuals @ residuals / max(len(y) - 1 - len(fit.selected), 1))
    lam = penreg.PenalizedGLM(x[:, 0], x[:, 1:]).fit("lasso", tune="cv").lam  # one for all nodes
    for j in WATCHED:
        z = penreg.PenalizedGLM(x[:, j], np.delete(x, j, axis=1)).fit("lasso", lam).resid
        centre, error = (
            fit.params[j] + z @ residuals / (z @ x[:, j]),
            sigma * np.linalg.norm(z) / (z @ x[:, j]),
        )
        bounds.append(centre + 1.96 * error * np.array([-1, 1]))
    return np.array(bounds)


def by_double_selection(model):
    names = [model.exog_names[j] for j in WATCHED]
    return model.fit().debias(names).conf_int().loc[names].to_numpy()


def beside_peer(design, reps):
    rng, rows = np.random.default_rng(zlib.crc32(design.label.encode())), ([], [])
    for _ in range(reps):
        model, x, y = design.draw(rng)
        ways = partial(by_double_selection, model), partial(debiased_lasso, x, y)
        for row, way in zip(rows, ways, strict=True):
            start, bounds = time.process_time(), way()
            row.append(
                [
                    *~misses(bounds, design.beta[WATCHED]),
                    np.nanmean(np.diff(bounds)),
                    time.process_time() - start,
                ]
            )
    means = [np.nanmean(row, axis=0) for row in rows]
    return [
        f"{100 * m[:-2].mean():.1f} | {100 * m[:-2].min():.1f} | {m[-2]:.2f} | {m[-1]:.2f}"
        for m in means
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--only", default="", help="designs whose label matches this pattern")
    parser.add_argument(
        "--peer", action="store_true", help="the linear designs, beside the debiased lasso"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", penreg.exceptions.PenregWarning)
    heads = [
        "Coverage",
        "Worst",
        "None",
        "summary()",
        "Picked",
        "With fcr",
        "FDR",
        "Power",
        "Length",
    ]
    if options.peer:
        heads = ["Coverage", "Worst", "Length", "Seconds"] * 2
    print("| Design |", " | ".join(heads), "|\n| --- |" + " --: |" * len(heads))
    for design in DESIGNS:
        if re.search(options.only, design.label) and (
            design.family == "gaussian" or not options.peer
        ):
            cells = (beside_peer if options.peer else measure)(design, options.reps)
            print("|", " | ".join([design.label, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
