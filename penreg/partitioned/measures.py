"""The measures of prediction, from sums over the partitions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.design.partitions.passes import by_key
from penreg.fitting.measures import measure_all, names_for
from penreg.losses.base import Loss
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link

_BINS = 2.0**17  # for each unit of the log odds


@dataclass
class _Bins:
    """Narrow bins of the log odds: their cases, controls, and weighted sum of the odds."""

    keys: Array
    sums: Array

    def __add__(self, other: "_Bins") -> "_Bins":
        return _Bins(*by_key(np.r_[self.keys, other.keys], np.c_[self.sums, other.sums]))


def sums(loss: Loss, eta: Array, sampling: Array | None) -> dict[str, Any]:
    """Return what some rows add. `sampling` are their weights as given, not of mean 1."""
    weights, y, mean = loss.weights, loss.y, loss.mean(eta)
    if sampling is not None and loss.sampling is not None:
        weights = weights / loss.sampling * sampling
    total, centre = weights.sum(), np.average(y, weights=weights)
    found = {"rows": len(y), "total": total, "deviance": 2 * total * (loss.value(eta) + loss.floor)}
    if loss.outcome == "binary":
        odds = special.logit(np.clip(mean, 1e-15, 1 - 1e-15))
        bins = _Bins(*by_key(np.round(odds * _BINS), weights * [y, 1 - y, odds]))
        errors = {
            "brier": y * (1 - mean) ** 2 + (1 - y) * mean**2,
            "error_rate": np.abs(y - (mean > 0.5)),
        }
        return found | {"bins": bins} | {name: weights @ own for name, own in errors.items()}
    spread = [(total, centre, weights @ (y - centre) ** 2)]
    return found | {
        "squares": weights @ (y - mean) ** 2,
        "mae": weights @ np.abs(y - mean),
        "y": spread,
    }


def measures(found: dict[str, Any]) -> dict[str, float]:
    """Return the measures of all rows, from their added `sums`."""
    means = {
        k: found[k] / found["total"]
        for k in ("deviance", "brier", "error_rate", "mae")
        if k in found
    }
    if "bins" in found:
        cases, controls, odds = found["bins"].sums
        loss = GLMLoss(
            y=cases / (cases + controls),
            weights=cases + controls,
            family="binomial",
            link=Link("logit"),
        )
        values = measure_all(loss, odds / loss.weights, np.empty(0), ())
        return dict(zip(names_for(loss), values, strict=True)) | means
    totals, centres, squares = np.array(found["y"]).T
    spread = squares.sum() + totals @ (centres - np.average(centres, weights=totals)) ** 2
    rmse, r2 = (
        math.sqrt(found["squares"] / found["total"]),
        1 - found["squares"] / (spread or math.nan),
    )
    return {"deviance": means["deviance"], "rmse": rmse, "mae": means["mae"], "r2": r2}
