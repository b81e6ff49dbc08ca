"""How often the 5% test rejects a true null, where the sandwich has little to go on.

python -m benchmarks.size [--reps 1000] [--designs "rare level" ...]
"""

import argparse
import warnings
import zlib
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM


def respond(kind, data, eta, rng, more="", **arguments):
    """Draw a response that depends on `z` through `eta`, and never on `x`."""
    n, right = len(data), "x + z" + more
    if kind == "cox":
        death, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 2, n)
        data = data.assign(time=np.minimum(death, end), event=death <= end)
        return PenalizedCoxPH.from_formula(f"Surv(time, event) ~ {right}", data, **arguments)
    if kind == "binomial":
        data = data.assign(y=rng.binomial(1, special.expit(eta)))
    elif kind == "poisson":
        data = data.assign(y=rng.poisson(np.exp(eta)))
    else:
        data = data.assign(y=eta + rng.normal(size=n))
    if kind in ("huber", "lad"):
        return PenalizedRLM.from_formula(f"y ~ {right}", data, M=kind, **arguments)
    return PenalizedGLM.from_formula(f"y ~ {right}", data, family=kind, **arguments)


def table(kind, rows, spread, rng):
    x, z = np.arange(rows) % 2, np.arange(rows) // 2 / rows
    eta = z - 1 + spread * rng.normal(size=rows)
    data = pd.DataFrame({"x": x, "z": z})
    if kind == "poisson":
        data["y"] = rng.poisson(200 * np.exp(eta))
        return PenalizedGLM.from_formula("y ~ x + z", data, family=kind)
    data["s"] = rng.binomial(200, special.expit(eta))
    return PenalizedGLM.from_formula("s + I(200 - s) ~ x + z", data)


def rare_events(kind, n, events, rng):
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    return respond(kind, data, np.log(events / n) + 0.5 * data.z, rng)


def rare_level(kind, rows, rng, n=100):
    data = pd.DataFrame({"x": 1.0 * (np.arange(n) < rows), "z": rng.normal(size=n)})
    return respond(kind, data, 0.5 * data.z, rng)


def few_clusters(kind, count, level, rng):
    site = np.repeat(np.arange(count), 20)
    x = rng.normal(size=count)[site] if level == "cluster" else rng.normal(size=len(site))
    data = pd.DataFrame({"x": x, "z": rng.normal(size=len(site)), "site": site})
    return respond(kind, data, 0.5 * (data.z + rng.normal(size=count)[site]), rng, cluster="site")


def few_treated(kind, treated, rng):
    site = np.repeat(np.arange(40), 10)
    data = pd.DataFrame({"x": 1.0 * (site < treated), "z": rng.normal(size=400), "site": site})
    return respond(kind, data, 0.5 * (data.z + rng.normal(size=40)[site]), rng, cluster="site")


def matched(sets, size, rng):
    x, z = rng.normal(size=(2, sets, size))
    case = np.argmax(0.7 * z + rng.gumbel(size=z.shape), axis=1)[:, None] == np.arange(size)
    data = {"x": x.ravel(), "z": z.ravel(), "case": case.ravel(), "time": np.ones(x.size)}
    data["set"] = np.repeat(np.arange(sets), size)
    return PenalizedCoxPH.from_formula("Surv(time, case) ~ x + z + strata(set)", data)


def designs():
    for kind in ("binomial", "poisson"):
        for rows in (4, 8, 20, 60):
            yield "small table", f"{kind}, {rows} rows", partial(table, kind, rows, 0)
        yield "small table", f"{kind}, 12 rows, overdispersed", partial(table, kind, 12, 0.17)
    for kind in ("gaussian", "huber", "lad"):
        for n in (10, 25):
            yield "small table", f"{kind}, {n} rows", partial(rare_events, kind, n, n)
    for kind in ("binomial", "poisson", "cox"):
        for events in (5, 10, 30):
            yield "rare events", f"{kind}, {events} in 300", partial(rare_events, kind, 300, events)
    for kind in ("gaussian", "binomial", "poisson", "cox", "huber", "lad"):
        for rows in (2, 5, 12):
            yield "rare level", f"{kind}, {rows} of 100 rows", partial(rare_level, kind, rows)
    for kind in ("gaussian", "binomial", "poisson", "cox"):
        for count, level in product((5, 12, 20, 30), ("row", "cluster")):
            name = f"{kind}, {count} clusters, x by {level}"
            yield "few clusters", name, partial(few_clusters, kind, count, level)
        for treated in (3, 6, 10):
            name = f"{kind}, {treated} of 40 clusters exposed"
            yield "few clusters", name, partial(few_treated, kind, treated)
    for sets, size in ((15, 2), (40, 2), (150, 2), (30, 5), (100, 11)):
        yield "matched sets", f"{sets} sets of {size}", partial(matched, sets, size)


def trial(draw, rng):
    """Return whether the default test rejects, whether the fit warns, and whether HC0 rejects."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = draw(rng)
        except ValueError:  # no events
            return None
        rejects = model.fit(lam=0).pvalues["x"] < 0.05
        warned = bool(caught)
        return rejects, warned, model.fit(lam=0, cov_type="HC0").pvalues["x"] < 0.05


def measure(name, draw, reps):
    """Return the shares of runs: rejected, rejected in silence, warned, and rejected by HC0.

    A design near the limit of 8% gets four times the runs, since chance alone could cross it.
    """
    rng, trials = np.random.default_rng(zlib.crc32(name.encode())), []
    for count in (reps, 3 * reps):
        trials += [t for _ in range(count) if (t := trial(draw, rng))]
        rejects, warned, plain = np.array(trials).T
        if (rejects & ~warned).mean() <= 0.075:
            break
    return rejects.mean(), (rejects & ~warned).mean(), warned.mean(), plain.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--designs", nargs="*")
    options = parser.parse_args()
    print("| Kind | Design | Rejects, % | Without a warning, % | Warns, % | HC0 rejects, % |")
    print("| --- | --- | --: | --: | --: | --: |")
    for kind, name, draw in designs():
        if not options.designs or kind in options.designs:
            cells = (f"{100 * share:.1f}" for share in measure(name, draw, options.reps))
            print("|", " | ".join([kind, name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
