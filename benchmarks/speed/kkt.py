"""One KKT check for every program's answer. It shares no code with any of them."""

import numpy as np
from scipy import sparse, special


def _efron(time, status):
    """Return a function from eta to each row's expected events, in one stratum."""
    group, dead = np.unique(time, return_inverse=True)[1], np.flatnonzero(status)
    tie = np.sort(group[dead])  # a term for each event, in order of time
    share = (np.arange(len(tie)) - np.searchsorted(tie, tie)) / np.bincount(tie)[tie]

    def expected(eta):
        risk = np.exp(eta - eta.max())
        at_risk = np.cumsum(np.bincount(group, risk)[::-1])[::-1]
        hazard = 1 / (at_risk[tie] - share * np.bincount(group, risk * status)[tie])
        whole, spared = (np.bincount(tie, h, len(at_risk)) for h in (hazard, share * hazard))
        return risk * (np.cumsum(whole)[group] - status * spared[group])

    return expected


class Check:
    def __init__(self, cell):
        self.x, self.y, self.family, self.status = cell.x, cell.y, cell.family, cell.status
        self.centres = cell.x.mean(axis=0)
        if sparse.issparse(cell.x):
            self.scales = np.sqrt(cell.x.power(2).mean(axis=0) - self.centres**2)
            self.scales[self.scales == 0] = 1.0
        else:
            self.scales = cell.x.std(axis=0)
        if cell.family == "cox":
            strata = (np.flatnonzero(cell.strata == s) for s in np.unique(cell.strata))
            self.strata = [(rows, _efron(cell.y[rows], cell.status[rows])) for rows in strata]

    def gradient(self, eta):
        """Of the mean loss, for the intercept and the standardized columns."""
        if self.family == "cox":
            score = -self.status
            for rows, expected in self.strata:
                score[rows] += expected(eta[rows])
        else:
            inverse = {"binomial": special.expit, "poisson": np.exp}.get(self.family, np.asarray)
            score = inverse(eta) - self.y
        slopes = (score @ self.x - score.sum() * self.centres) / self.scales
        return np.append(score.sum(), slopes) / len(eta)

    def lam_max(self):
        null = {"binomial": special.logit, "poisson": np.log}.get(self.family, float)(self.y.mean())
        return np.abs(self.gradient(np.full(len(self.y), null))[1:]).max()

    def worst(self, lams, params):
        """The largest residual of the fits of a lasso path, over lam_max."""
        residuals = []
        for lam, row in zip(lams, np.asarray(params), strict=False):  # the path may end early
            slopes = row[-self.x.shape[1] :]
            gradient = self.gradient(self.x @ slopes + (0 if self.family == "cox" else row[0]))
            residual = np.abs(gradient[1:] + lam * np.sign(slopes)) - lam * (slopes == 0)
            residuals += [abs(gradient[0]), residual.max()]
        return np.max(residuals) / lams[0]
