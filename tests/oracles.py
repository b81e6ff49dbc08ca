"""Plain NumPy statements of what penreg should compute. They share no code with it.

case = simulate("poisson", n=100, p=8, weights=True)    # or Case("poisson", y, X)
res = case.model().fit("scad")
assert kkt_residual(case, res) < 1e-7
assert kkt_residual(case, path_row(path, 10, SCAD())) < 1e-5
"""

import json
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special

import penreg

REFERENCE = Path(__file__).parent / "reference"
HUBER_T = 1.345
COLUMNS = "x1 + x2 + x3 + x4 + x5 + x6"
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "quasibinomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "quasipoisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "inverse_gaussian": sm.families.InverseGaussian(sm.families.links.Log()),
}


def reference(name):
    """Return the values that tests/reference/<name>.R stored."""
    return json.loads((REFERENCE / f"{name}.json").read_text())


def stored_frame(name="tall"):
    """Return an input of the R scripts."""
    return pd.read_csv(REFERENCE / f"{name}.csv")


@dataclass
class Case:
    """Raw data. `kind` is a family's name, a statsmodels family, "cox", "huber" or "lad".

    `X` holds the intercept, if there is one. A GLM's `weights` are its `var_weights`.
    """

    kind: object
    y: np.ndarray
    X: np.ndarray
    offset: np.ndarray | None = None
    weights: np.ndarray | None = None
    status: np.ndarray | None = None
    entry: np.ndarray | None = None
    strata: np.ndarray | None = None
    ties: str = "efron"

    def model(self, **more):
        if self.kind == "cox":
            rows = {name: getattr(self, name) for name in ("entry", "strata", "offset", "weights")}
            return penreg.PenalizedCoxPH(
                self.y, self.X, self.status, ties=self.ties, **rows, **more
            )
        if self.kind in ("huber", "lad"):
            return penreg.PenalizedRLM(self.y, self.X, self.kind, self.weights, **more)
        return penreg.PenalizedGLM(
            self.y, self.X, self.kind, self.offset, var_weights=self.weights, **more
        )

    def rows(self, index):
        names = ("y", "X", "offset", "weights", "status", "entry", "strata")
        held = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[index] for k, v in held.items() if v is not None})

    def columns(self, index):
        return replace(self, X=self.X[:, index])

    @property
    def family(self):
        return FAMILIES[self.kind] if isinstance(self.kind, str) else self.kind

    @property
    def w(self):
        """The weights; sampling weights are rescaled to mean 1."""
        if self.weights is None:
            return np.ones(len(self.y))
        sampling = self.kind in ("cox", "huber", "lad")
        return self.weights / (self.weights[self.weights > 0].mean() if sampling else 1)

    @property
    def constant(self):
        return np.ptp(self.X, axis=0) == 0

    @property
    def centred(self):
        if self.kind != "cox" and not self.constant.any():
            return self.X
        return np.where(self.constant, self.X, self.X - np.average(self.X, 0, self.w))

    @property
    def sd(self):
        """The columns' weighted standard deviations; 1 for the intercept."""
        variance = np.average((self.X - np.average(self.X, 0, self.w)) ** 2, 0, self.w)
        return np.where(self.constant, 1.0, np.sqrt(variance))

    def eta(self, params):
        return self.X @ np.asarray(params) + (0 if self.offset is None else self.offset)


def simulate(kind, n=100, p=8, seed=0, *, weights=False, offset=False, rho=0.5):
    """Return a seeded Case: p correlated columns in different units, three of them active."""
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((n, p))
    for j in range(1, p):
        Z[:, j] = rho * Z[:, j - 1] + np.sqrt(1 - rho**2) * Z[:, j]
    effects = np.r_[1.0, -0.7, 0, 0, 0.5, np.zeros(p)][:p]
    shift = rng.normal(0, 0.2, n) if offset and kind not in ("huber", "lad") else None
    eta = Z @ effects + (0 if shift is None else shift)
    X = (Z + rng.normal(0, 1, p)) * rng.uniform(0.3, 3, p)
    w = rng.uniform(0.5, 2.5, n) if weights else None
    if kind == "cox":
        event, censor = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        time = np.ceil(20 * np.minimum(event, censor)) / 20  # rounding makes ties
        return Case(kind, time, X, shift, w, (event <= censor).astype(int))
    mean, precision = np.exp(0.5 + eta / 2), 1 if w is None else w
    draws = {
        "gaussian": lambda: 2 + eta + rng.standard_normal(n),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(mean * precision) / precision,
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(2, 0.5, n)),
        "gamma": lambda: mean * rng.gamma(5, 0.2, n),
        "inverse_gaussian": lambda: rng.wald(mean, 10),
        "huber": lambda: 2 + eta + rng.standard_t(3, n),
        "lad": lambda: 2 + eta + rng.standard_t(3, n),
    }
    y = draws[kind.removeprefix("quasi")]().astype(float)
    return Case(kind, y, np.column_stack([np.ones(n), X]), shift, w)


def _risk_sets(case, params):
    """Yield each event's weight, the log of its risk set's total, and the rows' shares of that."""
    eta, w, n = case.eta(params), case.w, len(case.y)
    entry = np.full(n, -np.inf) if case.entry is None else case.entry
    strata = np.zeros(n) if case.strata is None else case.strata
    events = (case.status == 1) & (w > 0)
    for stratum, time in sorted(set(zip(strata[events], case.y[events], strict=True))):
        at_risk = (strata == stratum) & (entry < time) & (time <= case.y)
        dead, top = at_risk & events & (case.y == time), eta[at_risk].max()
        whole, weight, count = (
            w * np.exp(np.where(at_risk, eta - top, -np.inf)),
            w[dead],
            dead.sum(),
        )
        for k in range(count):
            risk = whole * (1 - dead * k / count) if case.ties == "efron" else whole
            yield weight.mean(), top + np.log(risk.sum()), risk / risk.sum()


def loss(case, params, scale=None):
    """Return half the deviance, minus the log partial likelihood, or the robust loss."""
    eta, w = case.eta(params), case.w
    if case.kind == "cox":
        sums = sum(weight * log_total for weight, log_total, _ in _risk_sets(case, params))
        return sums - (w * case.status) @ eta
    if case.kind == "huber":
        return w @ special.huber(HUBER_T * scale, case.y - eta)
    if case.kind == "lad":
        return scale * w @ np.abs(case.y - eta)
    return case.family.deviance(case.y, case.family.link.inverse(eta), w) / 2


def slopes(case, params, scale=None):
    """Return the loss's derivative in each row's linear predictor."""
    eta, w = case.eta(params), case.w
    if case.kind == "cox":
        expected = sum(weight * shares for weight, _, shares in _risk_sets(case, params))
        return expected - w * case.status
    if case.kind == "huber":
        return w * np.clip(eta - case.y, -HUBER_T * scale, HUBER_T * scale)
    if case.kind == "lad":
        return w * scale * np.sign(eta - case.y)
    link = case.family.link
    mu = link.inverse(eta)
    return w * (mu - case.y) * link.inverse_deriv(eta) / case.family.variance(mu)


def information(case, params, scale=None):
    """Return the Hessian of a smooth loss; for a GLM, its expectation."""
    X, eta = case.X, case.eta(params)
    if case.kind == "cox":
        sets = _risk_sets(case, params)
        return sum(s * np.atleast_2d(np.cov(X.T, aweights=risk, ddof=0)) for s, _, risk in sets)
    if case.kind == "huber":
        return X.T * (case.w * (np.abs(case.y - eta) <= HUBER_T * scale)) @ X
    link = case.family.link
    return (
        X.T * (case.w * link.inverse_deriv(eta) ** 2 / case.family.variance(link.inverse(eta))) @ X
    )


def mle(case, scale=None):
    """Return the unpenalized fit."""
    if case.X.shape[1] == 0:
        return np.zeros(0)
    if case.kind == "lad":
        dual = optimize.linprog(
            -case.y, A_eq=case.X.T, b_eq=np.zeros(case.X.shape[1]), bounds=np.c_[-case.w, case.w]
        )
        return -dual.eqlin.marginals
    if case.kind == "cox":
        params = np.zeros(case.X.shape[1])
        for _ in range(10):
            params -= np.linalg.solve(information(case, params), case.X.T @ slopes(case, params))
        return params
    if case.kind == "huber":
        params = np.zeros(case.X.shape[1])
        for _ in range(300):
            w = case.w / np.maximum(np.abs(case.y - case.eta(params)), HUBER_T * scale)
            params = np.linalg.solve(case.X.T * w @ case.X, case.X.T * w @ case.y)
        return params
    with warnings.catch_warnings(action="ignore"):
        glm = sm.GLM(case.y, case.X, case.family, case.offset, var_weights=case.weights)
        return glm.fit(tol=1e-13, tol_criterion="params").params


def lam_max(case, scale=None, standardize=True):
    """Return the smallest lam at which the lasso keeps nothing but the intercept."""
    null = np.zeros(case.X.shape[1])
    null[case.constant] = mle(case.columns(case.constant), scale)
    derivative = slopes(case, null, scale)
    if case.kind == "lad" and case.constant.any():  # the median's own row balances the others
        derivative[np.argmin(np.abs(case.y - case.eta(null)))] -= derivative.sum()
    gradient = case.centred.T @ derivative / case.w.sum()
    return np.abs(gradient / (case.sd if standardize else 1))[~case.constant].max()


def null_curvature(case):
    """Return the mean working weight of the null fit, where the response's unit changes it."""
    family = type(case.family).__name__ if case.kind not in ("cox", "huber", "lad") else None
    if not (case.kind == "quasipoisson" or family in ("Gamma", "InverseGaussian", "Tweedie")):
        return 1.0
    null = np.zeros(case.X.shape[1])
    null[case.constant] = mle(case.columns(case.constant))
    link, eta = case.family.link, case.eta(null)
    working = link.inverse_deriv(eta) ** 2 / case.family.variance(link.inverse(eta))
    return np.average(working, weights=case.w)


def penalty_slope(penalty, t, lam, curvature=1.0):
    """Return p'(t). For the adaptive lasso and the garrote, `lam` holds the weights."""
    if type(penalty).__name__ in ("SCAD", "MCP", "Hard", "ClippedL1"):
        t = t * curvature
    match type(penalty).__name__:
        case "Ridge":
            return lam * t
        case "ElasticNet":
            return lam * (penalty.l1_ratio + (1 - penalty.l1_ratio) * t)
        case "SCAD":
            return np.clip((penalty.a * lam - t) / (penalty.a - 1), 0, lam)
        case "MCP":
            return np.maximum(lam - t / penalty.gamma, 0)
        case "Hard":
            return np.maximum(lam - t, 0)
        case "ClippedL1":
            return lam * (t <= lam)
        case "TLP":
            return lam * (t <= penalty.tau)
        case "Bridge":  # infinitely steep at zero
            return lam * penalty.q * np.maximum(t, 1e-100) ** (penalty.q - 1)
        case "Lasso" | "AdaptiveLasso" | "Garrote":
            return lam + 0 * t
    raise ValueError(f"No derivative is known for {penalty}.")


def path_row(path, row, penalty, scale=None):
    """Return a row of a Path in the form that `kkt_residual` takes."""
    shapes = {"TLP": "tau", "SCAD": "a", "MCP": "gamma", "AdaptiveLasso": "gamma"}
    name = (shapes | {"Bridge": "q", "ElasticNet": "l1_ratio"}).get(type(penalty).__name__)
    if name is not None:
        penalty = replace(penalty, **{name: float(path.table["shape"].iloc[row])})
    params = np.asarray(path.params)[row]
    return SimpleNamespace(params=params, lam=path.lam[row], penalty=penalty, scale=scale)


def kkt_residual(case, fit, *, penalty_weights=1.0, standardize=True, initial=None, groups=None):
    """Return the largest violation of the stationarity conditions, over the lasso's lam_max.

    `fit` is a Results or a `path_row`. `penalty_weights` has a value a column, 0 where one is
    unpenalized. `initial` is the adaptive lasso's b0, by default the unpenalized fit. `groups`
    has a label a column.
    """
    if case.kind == "negative_binomial":
        case = replace(case, kind=fit.family)
    params, name = np.asarray(fit.params, dtype=float), type(fit.penalty).__name__
    Z, units = _standardized(case, standardize, groups)
    labels = np.arange(len(params)) if groups is None else np.unique(groups, return_inverse=True)[1]

    def norms(vector):
        return np.sqrt(np.bincount(labels, vector**2))[labels]

    b = units @ params
    lam = (
        fit.lam * np.where(case.constant, 0, penalty_weights) * np.sqrt(np.bincount(labels))[labels]
    )
    if name in ("AdaptiveLasso", "Garrote"):
        b0 = units @ (mle(case, fit.scale) if initial is None else np.asarray(initial))
        lam = lam / np.maximum(norms(b0), 1e-30) ** getattr(fit.penalty, "gamma", 1)
    slope = penalty_slope(fit.penalty, norms(b), lam, null_curvature(case))
    kept = norms(b) > 0
    pull = slope * b / np.where(kept, norms(b), 1)
    below, above = np.where(kept, 0, slope), np.where(kept, 0, slope)
    if name == "Garrote":  # a zero may not move against the initial estimate's sign
        if np.any((b * b0 < 0) & (lam > 0)):
            return np.inf
        below = np.where(~kept & (b0 < 0), 1e30, below)
        above = np.where(~kept & (b0 > 0), 1e30, above)
    derivative = slopes(case, params, fit.scale) / case.w.sum()
    if case.kind == "lad":
        if groups is not None:
            raise ValueError("Compare the objective of a grouped LAD fit instead.")
        derivative = _best_subgradient(case, fit, Z, derivative, (-below - pull, above - pull))
    gradient = Z.T @ derivative + pull
    excess = norms(gradient) - np.where(gradient > 0, above, below)
    return max(excess.max(), 0.0) / lam_max(case, fit.scale, standardize)


def _standardized(case, standardize, groups):
    """Return the columns that are penalized, and the matrix that gives their coefficients."""
    sd = case.sd if standardize else np.ones(case.X.shape[1])
    Z, units = case.centred / sd, np.diag(sd)
    for label in [] if groups is None else np.unique(groups):
        members = np.flatnonzero(np.asarray(groups) == label)
        if len(members) > 1:
            block = case.centred[:, members]
            root = np.linalg.cholesky(block.T * case.w @ block / case.w.sum()).T
            Z[:, members], units[np.ix_(members, members)] = block @ np.linalg.inv(root), root
    return Z, units


def _best_subgradient(case, fit, Z, derivative, bounds):
    """Choose the slopes of the rows that LAD fits exactly, to bring the gradient within bounds."""
    exact = np.abs(case.y - case.eta(fit.params)) <= 1e-7 * fit.scale
    derivative = np.where(exact, 0, derivative)
    reach = fit.scale * case.w[exact] / case.w.sum()
    A, fixed, slack = Z[exact].T * reach, Z.T @ derivative, -np.ones((Z.shape[1], 1))
    best = optimize.linprog(
        np.r_[np.zeros(exact.sum()), 1],
        np.block([[A, slack], [-A, slack]]),
        np.minimum(np.r_[bounds[1] - fixed, fixed - bounds[0]], 1e9),
        bounds=[(-1, 1)] * exact.sum() + [(0, None)],
        options={"primal_feasibility_tolerance": 1e-10},
    )
    derivative[exact] = reach * best.x[:-1]
    return derivative


def orthonormal(z, n=40, seed=0):
    """Return a Gaussian Case without an intercept in which X'X / n = I and X'y / n = z."""
    noise = np.random.default_rng(seed).standard_normal((n, len(z) + 1))
    Q = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(n)
    return Case("gaussian", Q @ np.r_[z, 1.0], Q[:, :-1])
