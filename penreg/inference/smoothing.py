"""A smooth curve through weighted points."""

import numpy as np

from penreg._typing import Array

_BINS, _SPAN = 300, 2 / 3


def smooth(x: Array, y: Array, weights: Array, grid: Array) -> Array:
    """Return a local linear fit on a grid, each point from the nearest two thirds of the weight.

    It is NaN outside the range of `x`.
    """
    x, y, weights = (values[(weights > 0) & ~np.isnan(x)] for values in (x, y, weights))
    if not len(x):
        return np.full(len(grid), np.nan)
    inside = (x.min() - 1e-12 <= grid) & (grid <= x.max() + 1e-12)
    # Rows are pooled into narrow bins, so that the cost does not grow with their number.
    place = np.unique(x, return_inverse=True)[1]
    bins = np.ceil(_BINS * np.bincount(place, weights).cumsum() / weights.sum() - 1e-9)
    bins = np.unique(bins, return_inverse=True)[1][place]
    mass = np.bincount(bins, weights)
    gaps, y = np.bincount(bins, weights * x) / mass - grid[:, None], np.bincount(bins, weights * y)
    sizes = np.abs(gaps)
    near = sizes.argsort(axis=1)
    last = (mass[near].cumsum(axis=1) < _SPAN * mass.sum()).sum(axis=1, keepdims=True)
    reach = 1.001 * np.take_along_axis(sizes, np.take_along_axis(near, last, 1), 1) + 1e-300
    kernel = np.maximum(1 - np.minimum(sizes / reach, 1) ** 3, 0) ** 3
    total = kernel @ mass
    centre = (kernel * gaps) @ mass / total
    gaps = (gaps - centre[:, None]) / reach
    slope = (kernel * gaps) @ y / ((kernel * gaps**2) @ mass + 1e-9 * total) / reach[:, 0]
    return np.where(inside, kernel @ y / total - slope * centre, np.nan)
