"""Huber's loss, and the absolute loss as a sequence of Huber losses.

LAD is solved by the method of multipliers. Each step is a Huber problem whose
residuals are shifted by the band times a multiplier in [-1, 1]. When the
multipliers stand still they are a subgradient of the absolute loss, so the fit
is its exact optimum.
"""

from typing import Any

from penreg._compile import entry, kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, EXTRA, OFFSET, RESPONSE, WEIGHT, LossData


@entry
def huber(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Huber's loss with threshold `settings.shape`. The extra row holds the multipliers."""
    settings, rows, curvature = loss.settings[0], loss.rows, loss.rows[CURVATURE + keep]
    band, softness = settings.shape, settings.softness
    gain = settings.scale / band if settings.absolute else 1.0
    total = 0.0
    for i in range(len(eta)):
        residual = eta[i] + rows[OFFSET, i] - rows[RESPONSE, i] + band * rows[EXTRA, i]
        weight = gain * rows[WEIGHT, i]
        inside = abs(residual) <= band
        slope = residual if inside else (band if residual > 0.0 else -band)
        score[i] = weight * slope
        curvature[i] = weight if inside else weight * softness * band / abs(residual)
        total += score[i] * (residual - 0.5 * slope)
    return total


@kernel
def update_multipliers(settings: Any, rows: Array, eta: Array) -> tuple[float, float]:
    """Take one multiplier step; return the absolute loss and its gap to the dual bound."""
    total = gap = 0.0
    for i in range(len(eta)):
        residual = eta[i] + rows[OFFSET, i] - rows[RESPONSE, i]
        multiplier = rows[EXTRA, i] + residual / settings.shape
        if abs(multiplier) > 1.0:
            multiplier = 1.0 if multiplier > 0.0 else -1.0
        rows[EXTRA, i] = multiplier
        total += rows[WEIGHT, i] * abs(residual)
        if abs(multiplier) < 1.0 or multiplier * residual < 0.0:
            gap += rows[WEIGHT, i] * abs(residual)
    return settings.scale * total, settings.scale * gap


@kernel
def make_plain_huber(settings: Any, rows: Array) -> None:
    """Forget the multipliers, and widen the band until the loss has a usable curvature."""
    settings.shape = 0.5 * settings.scale
    for i in range(rows.shape[1]):
        rows[EXTRA, i] = 0.0
