"""The rows of some folds, as stand-in rows and as a quadratic near each known point."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from penreg._typing import Array
from penreg.partitioned.points import Points

_SPANNED = 1e-13  # of a column's variance: sums cannot tell less from rounding
_LONGEST = 3.0  # distance that a wish may lie from a known point
_SUMS = (
    "gram",
    "low",
    "high",
    "nobs",
    "trials",
    "positive",
    "log_precision",
    "uneven",
    "saturated",
)


class Expansion(NamedTuple):
    """The mean loss near a known point, with the nearest Hessian."""

    place: int
    anchor: int
    point: Array
    value: float
    gradient: Array
    hessian: Array

    def at(self, point: Array) -> tuple[float, Array]:
        """Return the quadratic's value and gradient."""
        change = self.hessian @ (step := point - self.point)
        return self.value + float(step @ (self.gradient + change / 2)), self.gradient + change


class View:
    """The sums of some folds."""

    def __init__(self, points: Points, labels: Sequence[Any], is_quadratic: bool) -> None:
        self.points, self.labels, self.is_quadratic = points, list(labels), is_quadratic
        known = points.folds[labels[0]].keys()
        self.sums = points.sums(
            labels, *_SUMS, *known & {"response", "offset", "exposure", "entropy"}
        )
        self.total = float(self.sums["gram"][0, 0])
        self._curved: dict[int, dict[str, Any]] = {}
        #: The solver's latest answer to each question, for the next draft to go on from.
        self.drafts: dict[Hashable, Any] = {}

    @cached_property
    def stand_ins(self) -> tuple[Array, Array]:
        """Rows with the data's moments, and the map from their linear predictor to a point."""
        return self.rows_like(self.sums["gram"])

    def rows_like(self, gram: Array) -> tuple[Array, Array]:
        """Return the same for any weights: a pair of rows about the mean for each dimension."""
        gram, (centres, scales) = gram / gram[0, 0], self.points.chunker.reference
        mean, low = gram[0, 1:], self.sums["low"][1:]
        covariance, varies = gram[1:, 1:] - np.outer(mean, mean), low < self.sums["high"][1:]
        spread = np.where(varies, np.sqrt(np.maximum(covariance.diagonal(), 1e-300)), math.inf)
        root, pivots, rank, _ = lapack.dpstrf(covariance / spread / spread[:, None], tol=_SPANNED)
        height, pivots = max(rank, 1), pivots - 1
        steps, inverse = np.zeros((2, height, len(mean)))
        steps[:rank, pivots] = np.triu(root[:rank]) * np.where(varies, spread, 0.0)[pivots]
        if rank:
            inverse[:, pivots[:rank]] = linalg.solve_triangular(
                steps[:, pivots[:rank]], np.eye(rank)
            ).T
        rows = np.vstack([steps, -steps]) * math.sqrt(height) * scales
        slopes = np.vstack([inverse, -inverse]) / (2 * math.sqrt(height))
        back = np.column_stack([0.5 / height - slopes @ mean, slopes])
        return rows + np.where(varies, centres + mean * scales, low), back

    def curved(self, place: int) -> dict[str, Any]:
        """Return the further sums at a point that has them."""
        if place not in self._curved:
            parts = [self.points.folds[label]["curved"][place] for label in self.labels]
            sums = {name: sum(part[name] for part in parts) for name in parts[0]}
            expected = np.asarray(sums["hessian"] / self.total)
            observed = sums.pop("observed", sums["hessian"]) / self.total
            # Newton's steps take fewer passes than Fisher's, wherever they are safe.
            margin = observed - 0.1 * expected + 1e-12 * expected.trace() * np.eye(len(expected))
            steps = expected if lapack.dpotrf(margin)[1] else observed
            self._curved[place] = sums | {"hessian": expected, "steps": steps}
        return self._curved[place]

    def near(self, point: Array) -> Expansion:
        """Return the expansion at the known point that is nearest."""
        points = self.points
        gaps = np.where(points.spoilt, math.inf, points.distances(point, points.at))
        place, anchor = int(gaps.argmin()), int(points.curved[gaps[points.curved].argmin()])
        own = [points.folds[label] for label in self.labels]
        value, gradient = (
            sum(f[n][place] for f in own) / self.total for n in ("values", "gradients")
        )
        hessian = self.curved(anchor)["steps"]
        return Expansion(
            place, anchor, points.at[place], float(value), np.asarray(gradient), hessian
        )

    def doubt(self, near: Expansion, point: Array) -> float:
        """Return about by what share the Hessian may be off, between `near` and a point."""
        if self.is_quadratic:
            return 0.0
        ends = np.array([near.point, point])
        return min(float(self.points.distances(self.points.at[near.anchor], ends).sum()), 1.0)

    @cached_property
    def floor(self) -> float:
        """A gradient that is as good as zero."""
        return (
            1e-11 * math.sqrt(self.curved(self.points.curved[0])["squares"] / self.total) + 1e-300
        )

    def wish(self, near: Expansion, point: Array, curved: bool = False) -> None:
        """Ask for a point, or for one part of the way if that is far or has gone wrong before."""
        points, step = self.points, point - near.point
        length = float(points.distances(point, near.point))
        if points.spoilt.any():
            length = min(length, 0.5 * points.distances(near.point, points.at[points.spoilt]).min())
        share = min(length, _LONGEST) / max(float(points.distances(point, near.point)), 1e-300)
        point = near.point + share * step
        curved |= bool(points.distances(point, points.at).min() < 0.01 * length)  # a circle
        points.wish(point, curved, 0.0 if curved else 0.01 * length)

    def evaluate(self, point: Array, gradient_too: bool = True) -> tuple[float, Array]:
        """Return the mean loss and its gradient."""

        def work() -> tuple[float, Array]:
            near = self.near(point)
            (value, gradient), doubt = near.at(point), self.doubt(near, point)
            change = gradient - near.gradient
            unsure = doubt * abs(change @ (point - near.point)) > 1e-13 * abs(value)
            if unsure or (gradient_too and doubt * np.abs(change).max() > self.floor):
                self.wish(near, point)
            return max(value, 0.0), gradient

        return self.points.planner.settled(work)

    def curvature(self, point: Array) -> dict[str, Any]:
        """Return the Hessian and the other sums that come with it."""

        def work() -> dict[str, Any]:
            near = self.near(point)
            anchor = self.points.at[near.anchor]
            same = np.abs(near.hessian @ (point - anchor)).max() <= 2 * self.floor
            if not (same or self.is_quadratic or self.points.distances(point, anchor) < 1e-8):
                self.wish(near, point, curved=True)
            return self.curved(near.anchor)

        return self.points.planner.settled(work)
