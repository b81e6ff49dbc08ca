"""Wald's tests and intervals."""

from typing import Any

import numpy as np
from scipy import special

from penreg._options import number
from penreg._typing import Array


def critical_value(alpha: float, df: Array | float | None = None) -> Any:
    """Return the normal quantile, or Student's, of a two-sided interval of level `1 - alpha`."""
    wanted = "between 0 and 1 (0.05 gives 95% intervals)"
    tail = number("alpha", alpha, lambda a: 0 < a < 1, wanted) / 2
    return -(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


def two_sided(ratio: Any, df: Array | float | None) -> Any:
    """Return the p-values of z values, or with `df` of t values."""
    return 2 * (special.ndtr(-np.abs(ratio)) if df is None else special.stdtr(df, -np.abs(ratio)))


def wald_statistic(root: Array, gap: Array) -> tuple[float, int]:
    """Return Wald's statistic of `gap`, whose covariance is `root.T @ root`, and its rank."""
    sd = np.linalg.norm(root, axis=0)
    if not (len(gap) and (sd > 0).all()):
        return np.nan, len(gap)
    # On the scale of correlations, so that the rank ignores units.
    _, singular, directions = np.linalg.svd(root / sd, full_matrices=False)
    rank = int((singular > 1e-7 * singular[0]).sum())
    return float(np.sum((directions[:rank] @ (gap / sd) / singular[:rank]) ** 2)), rank
