"""Held-out loss beside cv.glmnet's, validation on noise, and imputation.

Run `python -m benchmarks.prediction`, or name some of: heldout, noise, imputation.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import penreg
from benchmarks import real
from benchmarks.speed.install import glmnet_rscript
from penreg.tuning import CV

OUTER = 5
BY_CV = {"lasso": "lasso", "relaxed": "relaxed_lasso", "net": "elastic_net", "ridge": "ridge"}
BY_CV["TLP"] = "tlp"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row("---", *["--:"] * (len(names) - 1))


def model_of(data, rows):
    if data.family == "cox":
        return penreg.PenalizedCoxPH(data.y[rows], data.X[rows], data.status[rows])
    return penreg.PenalizedGLM(data.y[rows], np.c_[np.ones(rows.sum()), data.X[rows]], data.family)


def deviance(data, rows, params):
    """Of the held-out rows, from the coefficients alone, so that both programs are judged alike."""
    model, y = model_of(data, rows), data.y[rows]
    if data.family == "cox":
        ties = np.unique(y[data.status[rows] > 0], return_counts=True)[1]
        best = -sum(np.log(np.arange(1, count + 1)).sum() for count in ties)
        return 2 * (best - model.loglike(params))
    return model.family.deviance(y, model.predict(params))


def glmnet_fits(data, outer, inner):
    status = np.zeros(len(outer)) if data.status is None else data.status
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(OUTER)]
        for k, file in enumerate(files):
            np.savetxt(file, np.c_[inner + 1, data.y, status, data.X][outer != k], delimiter=",")
        script = Path(__file__).with_suffix(".R")
        subprocess.run([glmnet_rscript(), script, folder, data.family], check=True)
        return [np.loadtxt(f"{file}.out").T for file in files]


def heldout():
    header("Data", "glmnet", "glmnet 1se", *BY_CV, "default")
    shares, sizes = [], []
    for data in map(real.load, real.FAMILIES):
        rng, n = np.random.default_rng(0), len(data.y)
        outer, inner = rng.permutation(n) % OUTER, rng.permutation(n) % 10
        totals, kept = 0, 0
        for k, theirs in enumerate(glmnet_fits(data, outer, inner)):
            model, rule = model_of(data, outer != k), CV(inner[outer != k])
            fits = [model.fit(name, tune=rule) for name in BY_CV.values()] + [model.fit()]
            params = np.array(
                [*theirs, *(fit.params for fit in fits), model.fit("lasso", 1e9).params]
            )
            totals += np.array([deviance(data, outer == k, each) for each in params])
            kept += np.count_nonzero(params[:-1, int(data.family != "cox") :], axis=1) / OUTER
        shares.append(100 * (1 - totals[:-1] / totals[-1]))
        sizes.append(kept)
        row(f"{data.name}, {data.family} {n:,} x {data.X.shape[1]}", *np.round(shares[-1], 1))
    gaps = np.array(shares) - np.array(shares)[:, :1]
    row("Median gap to glmnet", *np.round(np.median(gaps, axis=0), 1))
    row("Median columns kept", *np.round(np.median(sizes, axis=0), 1))


def noise(reps=20):
    header("Fit", "Apparent AUC", "By the bootstrap", "By CV")
    for label, arguments in {"lasso at lam=0.01": ("lasso", 0.01), "default": ()}.items():
        found = []
        for seed in range(reps):
            rng = np.random.default_rng(seed)
            exog = np.c_[np.ones(200), rng.normal(size=(200, 100))]
            res = penreg.PenalizedGLM(rng.random(200) < 0.5, exog).fit(*arguments)
            boot, folds = (res.validate(kind, 30).table.loc["auc"] for kind in ("bootstrap", "cv"))
            found.append([boot.apparent, boot.corrected, folds.corrected])
        row(label, *np.round(np.mean(found, axis=0), 2))


def impute(frame, rng):
    """Draw each gap from its Bayesian linear regression on the other columns, in turns."""
    values, gaps = frame.fillna(frame.mean()).to_numpy(), frame.isna().to_numpy()
    for j in np.tile(np.flatnonzero(gaps.any(axis=0)), 5):
        x, seen = np.c_[np.ones(len(values)), np.delete(values, j, 1)], ~gaps[:, j]
        inverse = np.linalg.inv(x[seen].T @ x[seen])
        coef = inverse @ x[seen].T @ values[seen, j]
        squares = ((values[seen, j] - x[seen] @ coef) ** 2).sum()
        spread = np.sqrt(squares / rng.chisquare(seen.sum() - len(coef)))
        coef += spread * np.linalg.cholesky(inverse) @ rng.normal(size=len(coef))
        values[~seen, j] = rng.normal(x[~seen] @ coef, spread)
    return pd.DataFrame(values, columns=frame.columns)


def imputation(reps=300):
    """200 rows and 10 columns. 30% of rows, more where y is high, lack one of four columns."""
    header("Model", "Rows", "True model, %", "summary() covers, %", "debias() covers, %")
    names, root = [f"x{j}" for j in range(10)], np.linalg.cholesky(0.3 + 0.7 * np.eye(10))
    for family, size in {"gaussian": 1.0, "binomial": 2.4}.items():
        truth, found = pd.Series(size * np.r_[0.45, 0, -0.4, 0, 0, 0.35, [0] * 4], names), []
        for rng in map(np.random.default_rng, range(reps)):
            frame = pd.DataFrame(rng.normal(size=(200, 10)) @ root.T, columns=names)
            y = (
                rng.normal(frame @ truth)
                if family == "gaussian"
                else rng.logistic(frame @ truth) > 0
            )
            frame["y"], lacking = 1.0 * y, rng.random(200) < np.where(y > 0, 0.45, 0.15)
            frame.iloc[:, :4] = frame.iloc[:, :4].mask(
                np.eye(4, dtype=bool)[rng.integers(4, size=200)] & lacking[:, None]
            )
            frames = [impute(frame, rng) for _ in range(10)]
            fits = (
                penreg.PenalizedGLM.from_formula("y ~ .", frame).fit(),
                penreg.PenalizedGLM.from_imputations("y ~ .", frames).fit(),
            )
            found.append([_judged(fit, truth[truth != 0]) for fit in fits])
        for label, values in zip(("complete", "imputed"), np.mean(found, axis=0), strict=True):
            row(family, label, *np.round(100 * values, 1))


def _judged(fit, truth):
    tables = (each.conf_int().loc[truth.index] for each in (fit, fit.debias(truth.index)))
    return [fit.selected == list(truth.index), *(truth.between(t[0], t[1]).mean() for t in tables)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", penreg.exceptions.PenregWarning)
    for part in sys.argv[1:] or ("heldout", "noise", "imputation"):
        {"heldout": heldout, "noise": noise, "imputation": imputation}[part]()
