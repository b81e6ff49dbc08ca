"""How well a linear predictor foresees the responses of a loss's rows."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from penreg._messages import listing
from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link
from penreg.solvers.unpenalized import solve_free

_CERTAIN = 1e-15  # the nearest that a probability comes to 0 or 1


def _average(loss: Loss, values: Array) -> float:
    return float(loss.weights @ values / loss.weights.sum())


def _tied(values: Array) -> Array:
    """Make values equal that differ by rounding alone."""
    return np.round(values / (np.abs(values).max() or 1.0), 13)


def area(scores: Array, cases: Array, controls: Array) -> float:
    """Return the weighted share of pairs in which the case scores higher; a tie counts half."""
    if not (cases.any() and controls.any()):
        return math.nan
    rank = np.unique(_tied(scores), return_inverse=True)[1]
    below = np.bincount(rank, controls)
    return float(
        np.bincount(rank, cases) @ (below.cumsum() - below / 2) / cases.sum() / below.sum()
    )


def _mse(loss: Loss, eta: Array) -> float:
    return _average(loss, (loss.y - loss.mean(eta)) ** 2)


def _variance(loss: Loss) -> float:
    return _average(loss, (loss.y - _average(loss, loss.y)) ** 2) or math.nan


def _brier(loss: Loss, eta: Array) -> float:
    risk = loss.mean(eta)
    return _average(loss, loss.y * (1 - risk) ** 2 + (1 - loss.y) * risk**2)


def _recalibrated(loss: Loss, predictor: Array) -> tuple[float, float]:
    """Regress the response on a predictor, in the loss's own model. NaN if that runs away."""
    centre, level = (
        _average(loss, predictor),
        [np.ones(len(predictor))] * (not loss.shift_invariant),
    )
    spread = math.sqrt(_average(loss, (predictor - centre) ** 2))
    varies = spread > 1e-10 * (1 + abs(centre))
    data = np.array([*level, (predictor - centre) / spread] if varies else level)
    if loss.defect() or not len(data):
        return math.nan, math.nan
    fit = solve_free(data, loss, np.zeros(len(data)), 1e-12)
    if not fit.converged or (varies and abs(fit.coef[-1]) > 30):
        return math.nan, math.nan
    slope = fit.coef[-1] / spread if varies else 1.0
    return float(fit.coef[0] - slope * centre), float(slope) if varies else math.nan


def _logistic_line(loss: Loss, eta: Array) -> tuple[float, float]:
    logistic = GLMLoss(y=loss.y, weights=loss.weights, family="binomial", link=Link("logit"))
    return _recalibrated(logistic, special.logit(np.clip(loss.mean(eta), _CERTAIN, 1 - _CERTAIN)))


def _concordance(loss: Any, eta: Array) -> float:
    return replace(loss, offset=None).concordance(_tied(loss.with_offset(eta)))[0]


def _own_chances(loss: Loss, chances: Array) -> Array:
    return chances[loss.y.astype(int), np.arange(len(loss.y))]


def _class_brier(loss: Loss, chances: Array) -> float:
    """Sum the squared errors over the classes; of two, take one, as for a binary response."""
    squares = (chances**2).sum(axis=0) - 2 * _own_chances(loss, chances) + 1
    return _average(loss, squares) / (2 if len(chances) == 2 else 1)


#: By the loss's `outcome`. All kinds also have the deviance. Those of classes take probabilities.
_MEASURES: dict[str, dict[str, Callable[[Loss, Array], float]]] = {
    "numbers": {
        "rmse": lambda loss, eta: math.sqrt(_mse(loss, eta)),
        "mae": lambda loss, eta: _average(loss, np.abs(loss.y - loss.mean(eta))),
        "r2": lambda loss, eta: 1 - _mse(loss, eta) / _variance(loss),
    },
    "binary": {
        "auc": lambda loss, eta: area(loss.mean(eta), *(loss.weights * [loss.y, 1 - loss.y])),
        "brier": _brier,
        "error_rate": lambda loss, eta: _average(loss, np.abs(loss.y - (loss.mean(eta) > 0.5))),
        "calibration_intercept": lambda loss, eta: _logistic_line(loss, eta)[0],
        "calibration_slope": lambda loss, eta: _logistic_line(loss, eta)[1],
    },
    "survival": {
        "concordance": _concordance,
        "calibration_slope": lambda loss, eta: _recalibrated(
            replace(loss, offset=None), loss.with_offset(eta)
        )[1],
    },
    "classes": {
        "error_rate": lambda loss, chances: _average(loss, _tied(chances).argmax(0) != loss.y),
        "brier": _class_brier,
    },
}
_MEASURES["matched"] = _MEASURES["survival"]


def _at_time(name: str, loss: Any, risks: Array, time: float) -> float:
    """Return the Brier score or the AUC of the risks by `time`, weighted for censoring."""
    cases, controls = loss.outcomes_by(time)
    if np.isnan(risks + controls).any():
        return math.nan
    if name == "auc":
        return area(risks, cases, controls)
    return float((cases @ (1 - risks) ** 2 + controls @ risks**2) / loss.total)


def names_for(loss: Loss, times: Sequence[float] = ()) -> list[str]:
    """Return the measures of a loss's kind, with those at `times`."""
    if len(times) and loss.outcome != "survival":
        raise ValueError("times are for survival models. Leave them out.")
    if len(times) and max(times) >= (last := cast(Any, loss).time.max()):
        raise ValueError(f"Nobody is followed past {last:g}. Give earlier times.")
    timed = [f"{name}({time:g})" for time in times for name in ("brier", "auc")]
    return ["deviance", *_MEASURES[loss.outcome], *timed]


def measure_all(loss: Loss, eta: Array, risks: Array, times: Sequence[float]) -> Array:
    """Return the values of `names_for`. `risks` are those of `Loss.risks`, for `times` first."""
    if loss.outcome == "classes":
        eta = risks
        found = [-2 * _average(loss, np.log(np.maximum(_own_chances(loss, risks), _CERTAIN)))]
    else:
        found = [2 * (loss.value(eta) + loss.floor)]
    found += [function(loss, eta) for function in _MEASURES[loss.outcome].values()]
    for time, own in zip(times, risks, strict=False):
        found += [_at_time(name, loss, own, time) for name in ("brier", "auc")]
    return np.array(found)


class FoldMeasure:
    """One measure, in a form whose mean over folds has a meaning."""

    def __init__(self, name: str, whole: Loss) -> None:
        timed = re.fullmatch(r"(brier|auc)\((.+)\)", name)
        self._name, self._whole = timed[1] if timed else name, whole
        #: The time at which risks are needed, if they are.
        self.times = [float(timed[2])] if timed else []
        #: Whether they depend on the fit to the training rows, beyond its coefficients.
        self.needs_fit = bool(timed or whole.n_profiled)
        known = names_for(whole) + ["brier(time)", "auc(time)"] * (whole.outcome == "survival")
        if f"{self._name}{'(time)' * bool(timed)}" not in known:
            raise ValueError(f"This model has no measure {name!r}. Use {listing(known, 8)}.")

    def __call__(self, loss: Loss, eta: Array, risks: Array) -> float:
        """Return the measure on one fold; for the RMSE, its square."""
        if self.times:
            return _at_time(self._name, loss, risks[0], self.times[0])
        if self._name in ("rmse", "r2"):
            error = _mse(loss, eta)
            return error if self._name == "rmse" else 1 - error / _variance(self._whole)
        return _MEASURES[loss.outcome][self._name](
            loss, risks if loss.outcome == "classes" else eta
        )
