"""Selection and time with and without `hierarchy=True`: `python -m benchmarks.hierarchy`."""

import argparse
import os
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import penreg

NAMES = [f"x{j}" for j in range(1, 21)]
EFFECTS = {"x1": 1, "x2": -0.8, "x3": 0.6, "x4": 0.5, "x1:x2": 0.8, "x1:x3": -0.6}
# The family, the rows, the correlation of neighbours, the columns' mean, and a factor on effects.
DESIGNS = [
    ("gaussian", 200, 0.0, 0, 1.0),
    ("gaussian", 200, 0.5, 0, 0.5),
    ("gaussian", 500, 0.5, 2, 0.5),
    ("gaussian", 2000, 0.3, 0, 0.2),
    ("binomial", 500, 0.0, 0, 1.0),
    ("binomial", 1000, 0.5, 1, 1.0),
    ("poisson", 500, 0.3, 0, 0.3),
    ("cox", 400, 0.3, 0, 0.7),
]


def draw(rng, family, n, correlation, mean, size):
    root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(20), range(20))))
    frame = pd.DataFrame(rng.normal(size=(n, 20)) @ root.T, columns=NAMES)
    eta = size * sum(b * frame[name.split(":")].prod(axis=1) for name, b in EFFECTS.items())
    frame += mean
    if family == "cox":
        frame["y"], frame["event"] = rng.exponential(np.exp(-eta)), rng.random(n) < 0.8
        return penreg.PenalizedCoxPH.from_formula("Surv(y, event) ~ .^2", frame)
    frame["y"] = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.logistic(eta) > 0,
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }[family]()
    return penreg.PenalizedGLM.from_formula("y ~ .^2", frame, family=family)


def outcome(model, hierarchy):
    start = time.perf_counter()
    kept = set(model.fit(hierarchy=hierarchy).selected)
    broken = any(not kept.issuperset(name.split(":")) for name in kept)
    return kept == set(EFFECTS), broken, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=100)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", penreg.exceptions.PenregWarning)
    print("| Design | True model, % | with it | Broken, % | with it | Time ratio |")
    print("| --- | --: | --: | --: | --: | --: |")
    for design in DESIGNS:
        rng = np.random.default_rng(1)
        models = (draw(rng, *design) for _ in range(reps))
        runs = np.array([[outcome(model, way) for way in (False, True)] for model in models])
        shares = " | ".join(f"{100 * v:.0f}" for v in runs.mean(axis=0)[:, :2].T.ravel())
        label = "{} {:,}, AR {}, mean {}, effects x {}".format(*design)
        print(
            f"| {label} | {shares} | {np.median(runs[:, 1, 2] / runs[:, 0, 2]):.1f} |", flush=True
        )


if __name__ == "__main__":
    main()
