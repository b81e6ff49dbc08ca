"""Half the deviance of a GLM, and its derivatives in the linear predictor."""

import math
from typing import Any

from penreg._compile import entry, kernel
from penreg._typing import Array
from penreg.losses.data import (
    BINOMIAL,
    CURVATURE,
    EXTRA,
    NEGATIVE_BINOMIAL,
    OFFSET,
    RESPONSE,
    WEIGHT,
    LossData,
)
from penreg.losses.elementary import exp, log

POWER, LOG, LOGIT, PROBIT, CAUCHY, CLOGLOG, LOGLOG, LOG_COMPLEMENT = range(8)
_POWER_MIRROR, _LOG_MIRROR = 8, 9
# 1 - mean(eta) is the mean of the mirror link at -eta.
_MIRROR = (_POWER_MIRROR, _LOG_MIRROR, LOGIT, PROBIT, CAUCHY, LOGLOG, CLOGLOG)
# Keeps Newton's steps downhill where a family's observed curvature is negative.
_CURVATURE_FLOOR = 0.01
_LOG_ROOT_TAU = 0.5 * math.log(2.0 * math.pi)


@entry
def squared(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Gaussian with the identity link."""
    rows, curvature, total = loss.rows, loss.rows[CURVATURE + keep], 0.0
    for i in range(len(eta)):
        residual = eta[i] + rows[OFFSET, i] - rows[RESPONSE, i]
        score[i] = rows[WEIGHT, i] * residual
        curvature[i] = rows[WEIGHT, i]
        total += score[i] * residual
    return 0.5 * total


@entry
def logistic(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Binomial with the logit link, less the entropy of proportions."""
    rows, curvature, total = loss.rows, loss.rows[CURVATURE + keep], 0.0
    for i in range(len(eta)):
        x, y, weight = eta[i] + rows[OFFSET, i], rows[RESPONSE, i], rows[WEIGHT, i]
        odds = exp(-abs(x))
        likely = 1.0 / (1.0 + odds)
        unlikely = odds * likely
        surprise = 1.0 - y if x > 0.0 else y  # share of the unlikely outcome
        slope = surprise * likely - (1.0 - surprise) * unlikely
        score[i] = weight * (slope if x > 0.0 else -slope)
        curvature[i] = weight * likely * unlikely
        total += weight * (surprise * abs(x) + log(1.0 + odds))
    return total


@entry
def log_poisson(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Poisson with the log link. The extra row holds log(y)."""
    rows, curvature, total = loss.rows, loss.rows[CURVATURE + keep], 0.0
    for i in range(len(eta)):
        x, y, weight = eta[i] + rows[OFFSET, i], rows[RESPONSE, i], rows[WEIGHT, i]
        mean = exp(x)
        score[i] = weight * (mean - y)
        curvature[i] = weight * mean
        total += score[i] - weight * y * (x - rows[EXTRA, i])
    return total


@kernel
def _log_probability(link: int, x: float) -> tuple[float, float, float]:
    """Return the log of the mean and its first two derivatives, safely in both tails."""
    if link == LOGIT:
        slope = 1.0 / (1.0 + math.exp(x))
        bend = -slope / (1.0 + math.exp(-x))
        return 0.5 * (x - abs(x)) - math.log1p(math.exp(-abs(x))), slope, bend
    if link == PROBIT:
        log_density = -0.5 * x * x - _LOG_ROOT_TAU
        if x > -35.0:
            value = math.log(0.5 * math.erfc(-x * math.sqrt(0.5)))
            slope = math.exp(log_density - value)
        else:  # erfc underflows: Mills' ratio by its continued fraction
            slope = -x - 1.0 / (x + 2.0 / (x + 3.0 / (x + 4.0 / x)))
            value = log_density - math.log(slope)
        return value, slope, -slope * (x + slope)
    if link == CAUCHY:
        angle = math.atan2(1.0, -x)
        slope = 1.0 / (angle * (1.0 + x * x))
        return math.log(angle / math.pi), slope, -slope * (2.0 * x / (1.0 + x * x) + slope)
    if link == LOGLOG:
        slope = exp(-x)
        return -slope, slope, -slope
    if link == CLOGLOG:
        rate = exp(x)
        slope = rate / math.expm1(rate)
        value = x if x < -700.0 else math.log(-math.expm1(-rate))
        return value, slope, slope * (1.0 - rate - slope)
    if link == LOG:
        return x, 1.0, 0.0
    if link == _LOG_MIRROR:
        slope = 1.0 / math.expm1(x)
        return math.log(-math.expm1(-x)), slope, -slope * (1.0 + slope)
    mean = x + 1.0 if link == _POWER_MIRROR else x
    return math.log(mean), 1.0 / mean, -1.0 / (mean * mean)


@kernel
def _binomial_row(link: int, y: float, x: float) -> tuple[float, float, float, float]:
    if link == LOG_COMPLEMENT:
        link, y = LOG, 1.0 - y
    value, slope, bend = _log_probability(link, x)
    other_value, other_slope, other_bend = _log_probability(_MIRROR[link], -x)
    return (
        -y * value - (1.0 - y) * other_value,
        (1.0 - y) * other_slope - y * slope,
        slope * other_slope,
        -y * bend - (1.0 - y) * other_bend,
    )


@kernel
def _half_deviance(kind: int, shape: float, y: float, mean: float) -> float:
    if kind != NEGATIVE_BINOMIAL and shape == 0.0:
        return 0.5 * (y - mean) * (y - mean)
    if not mean > 0.0:
        return math.inf
    log_ratio = math.log(y / mean) if y > 0.0 else 0.0
    if kind == NEGATIVE_BINOMIAL:
        return y * log_ratio - (y + 1.0 / shape) * math.log1p((y - mean) / (mean + 1.0 / shape))
    if shape == 1.0:
        return y * log_ratio - (y - mean)
    if shape == 2.0:
        return (y - mean) / mean - log_ratio
    upper, lower = 2.0 - shape, 1.0 - shape
    return y**upper / (lower * upper) + mean**lower * (mean / upper - y / lower)


@kernel
def _mean_row(settings: Any, y: float, x: float) -> tuple[float, float, float, float]:
    """Tweedie (Gaussian, Poisson, gamma, inverse Gaussian) or negative binomial."""
    gaussian = settings.family != NEGATIVE_BINOMIAL and settings.shape == 0.0
    if settings.link == LOG:
        mean = exp(x)
        rate, rate_growth = mean, 1.0
    elif settings.power == 1.0:
        mean, rate, rate_growth = x, 1.0, 0.0
    else:
        exponent = 1.0 / settings.power
        mean = x**exponent if x > 0.0 or (gaussian and exponent == -1.0) else math.nan
        rate, rate_growth = exponent * mean / x, (exponent - 1.0) / x
    if gaussian:
        variance, variance_growth = 1.0, 0.0
    elif settings.family == NEGATIVE_BINOMIAL:
        variance = mean * (1.0 + settings.shape * mean)
        variance_growth = (1.0 + 2.0 * settings.shape * mean) / variance
    else:
        variance, variance_growth = mean**settings.shape, settings.shape / mean
    slope = (mean - y) * (rate / variance)
    expected = rate * (rate / variance)
    observed = expected + slope * (rate_growth - rate * variance_growth)
    return _half_deviance(settings.family, settings.shape, y, mean), slope, expected, observed


@kernel
def _row(settings: Any, y: float, x: float) -> tuple[float, float, float, float]:
    """Return one row's loss, its slope, and its expected and observed curvature."""
    if settings.family == BINOMIAL:
        return _binomial_row(settings.link, y, x)
    return _mean_row(settings, y, x)


@kernel
def _past_wall(settings: Any, y: float, x: float) -> tuple[float, float]:
    """Return the side on which a row's loss is finite at the edge, and `x` past that wall."""
    if y != 0.0 and not (y == 1.0 and settings.family == BINOMIAL):
        return 0.0, -math.inf
    upper = (y == 1.0) != (settings.link == LOG_COMPLEMENT)
    past = x - settings.walls[1] if upper else settings.walls[0] - x
    return 1.0 if upper else -1.0, past


@kernel
def _walled_row(
    settings: Any, y: float, x: float, multiplier: float
) -> tuple[float, float, float, float]:
    """Return `_row`, continued straight through its wall, with the wall's augmented Lagrangian."""
    side, past = _past_wall(settings, y, x)
    inside = x - side * past if past > 0.0 else x
    value, slope, expected, observed = _row(settings, y, inside)
    if past == -math.inf:
        return value, slope, expected, observed
    push = multiplier + settings.stiffness * past
    push = push if push > 0.0 else 0.0
    value += slope * (x - inside) + 0.5 * (push**2 - multiplier**2) / settings.stiffness
    observed = (observed if observed > 0.0 else 0.0) + (settings.stiffness if push > 0.0 else 0.0)
    # The expected curvature has no bound at the edge, so a typical row's takes its place.
    return value, slope + side * push, settings.scale, observed


@kernel
def update_walls(settings: Any, rows: Array, eta: Array) -> float:
    """Take one multiplier step; return how far a row is past its wall, or from one that pushes.

    The unit is the distance from the wall to the edge.
    """
    gap = 0.0
    for i in range(len(eta)):
        past = _past_wall(settings, rows[RESPONSE, i], eta[i] + rows[OFFSET, i])[1]
        push = rows[EXTRA, i] + settings.stiffness * past
        push = push if push > 0.0 else 0.0
        moved, rows[EXTRA, i] = abs(push - rows[EXTRA, i]) / settings.stiffness, push
        gap = moved if moved > gap else gap
    return gap / settings.margin


@entry
def half_deviances(packed: Array, rows: Array, eta: Array, out: Array) -> None:
    """Write each row's unweighted loss."""
    for i in range(len(eta)):
        out[i] = _row(packed[0], rows[RESPONSE, i], eta[i] + rows[OFFSET, i])[0]


@kernel
def row_terms(
    packed: Array, rows: Array, eta: Array, score: Array, curvature: Array, floor: float
) -> float:
    """Any family and link. Outside the link's domain the value is not finite.

    The curvature is the observed one, but at least `floor` times the expected
    one: minus infinity gives the first, and plus infinity stands for the second.
    """
    settings = packed[0]
    total = 0.0
    for i in range(len(eta)):
        x, y, weight = eta[i] + rows[OFFSET, i], rows[RESPONSE, i], rows[WEIGHT, i]
        if settings.stiffness > 0.0:
            value, slope, expected, observed = _walled_row(settings, y, x, rows[EXTRA, i])
        else:
            value, slope, expected, observed = _row(settings, y, x)
        if floor == math.inf:
            observed = expected
        elif observed < floor * expected:
            observed = floor * expected
        score[i] = weight * slope
        curvature[i] = weight * observed
        total += weight * value
    return total


@entry
def any_family(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """`row_terms` for the solver."""
    curvature = loss.rows[CURVATURE + keep]
    return row_terms(loss.settings, loss.rows, eta, score, curvature, _CURVATURE_FLOOR)
