"""Data for the models of classes, matched sets and competing risks, and their losses in NumPy."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import optimize, special

import penreg

KINDS = ["multinomial", "ordinal", "probit", "matched", "fine_gray"]


def draw(kind, n=180, p=6, seed=0, rho=0.5):
    """Return a frame in which x0 and x2 have effects, in columns of unlike units."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    eta = 1.2 * x[:, 0] - x[:, 2]
    frame = pd.DataFrame(x * rng.uniform(0.5, 20, p) + rng.normal(0, 5, p)).add_prefix("x")
    if kind == "multinomial":
        odds = np.column_stack([0 * eta, eta, 0.8 * x[:, 2] - eta / 2, x[:, 0] - 0.5])
        return frame.assign(y=np.array([*"abcd"])[(odds + rng.gumbel(size=(n, 4))).argmax(axis=1)])
    if kind in ("ordinal", "probit"):
        return frame.assign(y=np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1]))
    if kind == "matched":  # sets of five, with one to three cases
        sets, latent = np.arange(n) // 5, pd.Series(eta + rng.logistic(size=n))
        return frame.assign(
            y=1 * (latent.groupby(sets).rank(ascending=False) <= 1 + sets % 3), set=sets
        )
    times = rng.exponential([np.full(n, 2.0), np.exp(-0.8 * eta), np.full(n, 1.5)])
    return frame.assign(time=np.ceil(20 * times.min(axis=0)), y=times.argmin(axis=0))


def model(kind, frame, right=None, build="from_formula", **arguments):
    first = frame[0] if isinstance(frame, list) else frame
    right = right or " + ".join(name for name in first if name[0] == "x")
    own, formula = {
        "multinomial": (penreg.PenalizedMNLogit, f"y ~ {right}"),
        "matched": (penreg.PenalizedConditionalLogit, f"y ~ {right} + strata(set)"),
        "fine_gray": (penreg.PenalizedFineGray, f"Surv(time, y) ~ {right}"),
    }.get(kind, (penreg.PenalizedOrderedModel, f"y ~ {right}"))
    return getattr(own, build)(
        formula, frame, **arguments, **{"distr": kind} if kind == "probit" else {}
    )


def _multinomial(frame, x, params):
    odds = np.column_stack([np.zeros(len(x)), params[0] + x @ params[1:]])
    misses = special.softmax(odds, axis=1) - pd.get_dummies(frame.y).to_numpy()
    return x.T @ misses


def _ordinal(frame, x, params, cdf):
    def loss(values):
        cuts, eta = np.r_[-np.inf, values[:3], np.inf], x @ (params + values[3:])
        return -np.log(cdf(cuts[frame.y + 1] - eta) - cdf(cuts[frame.y] - eta)).sum()

    def gradient(cuts):
        at, steps = np.r_[cuts, 0 * params], np.diag(1e-5 / np.r_[1, 1, 1, x.std(axis=0)])
        return np.array([(loss(at + h) - loss(at - h)) / (2 * h.sum()) for h in steps])

    start = (x @ params).mean() + np.array([-1.0, 0, 1])
    return gradient(optimize.fsolve(lambda cuts: gradient(cuts)[:3], start, xtol=1e-9))[3:]


def _matched(frame, x, params):
    total = -x.T @ frame.y
    for rows in frame.groupby("set").indices.values():
        sums = np.array(
            [x[[*cases]].sum(axis=0) for cases in combinations(rows, frame.y[rows].sum())]
        )
        total += special.softmax(sums @ params) @ sums
    return total


def _fine_gray(frame, x, params):
    time, status = frame.time.to_numpy(), frame.y.to_numpy()
    drops = {t: 1 - np.sum((time == t) & (status == 0)) / np.sum(time >= t) for t in set(time)}
    staying = np.array([np.prod([drop for u, drop in drops.items() if u < t]) for t in time])
    total = np.zeros(len(params))
    for i in np.flatnonzero(status == 1):
        risk = np.where(time >= time[i], 1, (status == 2) * staying[i] / staying) * np.exp(
            x @ params
        )
        total += risk @ x / risk.sum() - x[i]
    return total


def kkt_residual(kind, frame, res, slope):
    """Return the worst KKT residual, if `slope(t)` is the penalty's at a standardized size."""
    x, params = frame.filter(regex="^x").to_numpy(), np.asarray(res.params)
    spread = x.std(axis=0)[:, None]
    if kind == "multinomial":
        gradient, slopes = _multinomial(frame, x, params), np.c_[np.zeros(len(spread)), params[1:]]
        slopes -= slopes.mean(axis=1, keepdims=True)
    else:
        cdf = {"ordinal": (special.expit,), "probit": (special.ndtr,)}.get(kind, ())
        own = {"matched": _matched, "fine_gray": _fine_gray}.get(kind, _ordinal)
        gradient, slopes = np.asarray(own(frame, x, params, *cdf))[:, None], params[:, None]
    gradient, slopes = gradient / spread / len(x), slopes * spread
    sizes = np.linalg.norm(slopes, axis=1)
    pulls = np.array([slope(size) for size in sizes])
    inside = gradient + slopes * (pulls / np.where(sizes > 0, sizes, 1))[:, None]
    return (np.linalg.norm(inside, axis=1) - pulls * (sizes == 0)).max()
