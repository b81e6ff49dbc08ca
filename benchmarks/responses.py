"""Selection and coverage for classes, ordered scores, matched sets and competing risks.

python -m benchmarks.responses [--reps 200]
"""

import argparse
import os
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import penreg
from benchmarks.debias import Design

KINDS = ("multinomial", "ordinal", "matched", "Fine-Gray")
#: The rows, the columns, and the size of the three effects.
DESIGNS = {"strong": (400, 10, 1.0), "weak": (400, 100, 0.35)}
EFFECTS, WATCHED = {"x0": 1.0, "x1": 0.8, "x4": -0.8}, ["x0", "x1", "x2", "x4"]


def draw(kind, n, p, size, rng):
    """Return a model on AR(0.6) columns, and its true coefficients."""
    x = pd.DataFrame(Design("gaussian", n, p, "AR", 0).draw_columns(rng)).add_prefix("x")
    truth = size * pd.Series(EFFECTS).reindex(x.columns, fill_value=0.0)
    eta = (x @ truth).to_numpy()
    if kind == "multinomial":
        y = (np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3))).argmax(axis=1)
        truth = pd.concat([truth.add_suffix(" [1]"), -0.5 * truth.add_suffix(" [2]")])
        return penreg.PenalizedMNLogit(y, x.assign(const=1.0)), truth
    if kind == "ordinal":
        return penreg.PenalizedOrderedModel(np.digitize(rng.logistic(eta), [-1, 0, 1.5]), x), truth
    if kind == "matched":  # sets of five, each with a risk of its own
        sets = np.arange(n) // 5
        cases = rng.logistic(eta + rng.normal(-0.5, 1, n)[sets]) > 0
        return penreg.PenalizedConditionalLogit(cases, x, sets), truth
    # Fine and Gray's own mixture, in which 40% of a typical row's failures have the first cause.
    first = 1 - (1 - rng.random(n)) ** np.exp(-eta)
    times = np.where(
        first < 0.4, -np.log(np.maximum(1 - first / 0.4, 1e-300)), rng.exponential(1, n)
    )
    ends = rng.uniform(0, 4, n)
    status = np.where(times > ends, 0, np.where(first < 0.4, 1, 2))
    return penreg.PenalizedFineGray(np.minimum(times, ends), x, status), truth


def trial(model, truth):
    res = model.fit()
    own, debiased = res.conf_int(), res.debias(WATCHED).conf_int()
    effects, watched = truth[truth != 0], truth[debiased.index]
    selection = [res.selected == list(EFFECTS), len(set(res.selected) - set(EFFECTS))]
    covered = effects.between(*own.loc[effects.index].to_numpy().T).mean()
    return [*selection, covered, *watched.between(debiased[0], debiased[1])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=200)
    reps = parser.parse_args().reps
    warnings.simplefilter("ignore", penreg.exceptions.PenregWarning)
    print("| Model | Effects | True model | Noise columns | `summary()` | `debias()` | Worst |")
    print("| --- | --- | --: | --: | --: | --: | --: |")
    for kind in KINDS:
        for name, design in DESIGNS.items():
            rngs = map(np.random.default_rng, range(reps))
            exact, noise, own, *rest = np.mean(
                [trial(*draw(kind, *design, r)) for r in rngs], axis=0
            )
            shares = (f"{100 * share:.1f}" for share in (own, np.mean(rest), min(rest)))
            print(
                "|",
                " | ".join([kind, name, f"{100 * exact:.1f}", f"{noise:.2f}", *shares]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
