"""A GLM's loss on stand-in rows, which answers for the true rows."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import optimize

from penreg._typing import Array
from penreg.losses.base import HeldOut, Loss, PilotFit, Units
from penreg.losses.glm import ALPHA_RANGE, GLMLoss
from penreg.matrices.base import Block, Matrix
from penreg.partitioned.chunks import Chunk, Chunker
from penreg.partitioned.points import Planner, Points
from penreg.partitioned.solver import PathSolver
from penreg.partitioned.view import View
from penreg.solvers.path import PathRequest
from penreg.solvers.solutions import SolutionPath

_NODES = 0.7 * np.cos(np.pi * (np.arange(13) + 0.5) / 13)  # about a log alpha, to interpolate


class Findings:
    """A frame under one way of dealing it into folds, and all that passes have found."""

    def __init__(self, planner: Planner, chunker: Chunker, witness: GLMLoss, start: Array) -> None:
        """`witness` is the loss of a sample that holds the extremes, and `start` its fit."""
        self.planner, self.chunker, self.witness, self._start = planner, chunker, witness, start
        self._points: dict[float | None, Points] = {}
        self._views: dict[Hashable, View] = {}

    def points(self, shape: float | None) -> Points:
        """Return the known points under one value of the family's alpha."""
        shape = self.witness.shape if shape is None else shape
        if shape not in self._points:
            start, link = self._start, self.witness.link
            if self._points:  # another alpha moves the estimates but little
                start = np.vstack([start[0], [*self._points.values()][-1].latest])
            unit = float(np.abs(start[:, 0]).max()) or 1.0 if link.name == "power" else 1.0
            chunker = replace(self.chunker, fields=(("shape", shape),))
            self._points[shape] = Points(self.planner, chunker, start, unit)
        return self._points[shape]

    def view(self, shape: float | None, labels: tuple[Any, ...]) -> View:
        """Return the sums of some folds."""
        if (key := (points := self.points(shape), labels)) not in self._views:
            self._views[key] = View(points, labels, self.witness.is_quadratic)
        return self._views[key]

    def loss(self, labels: tuple[Any, ...], **fields: Any) -> "SummedLoss":
        """Return the loss of some folds."""
        view, names = self.view(None, labels), ("family", "link", "shape", "quasi", "scaled")
        count, own = len(view.stand_ins[0]), {name: getattr(self.witness, name) for name in names}
        weights = np.full(count, view.total / count)
        return SummedLoss(
            y=np.zeros(count), weights=weights, source=self, labels=labels, **own | fields
        )


@dataclass(eq=False, kw_only=True)
class SummedLoss(GLMLoss):
    """The loss of the folds `labels`. Its own rows are stand-ins, and so is its `eta`."""

    source: Findings
    labels: tuple[Any, ...]

    is_summed: ClassVar[bool] = True

    @cached_property
    def view(self) -> View:
        """The sums."""
        return self.source.view(self.shape, self.labels)

    @property
    def back(self) -> Array:
        """What turns a linear predictor, or a column, into a point in reference units."""
        return self.source.view(None, self.labels).stand_ins[1]

    def point(self, eta: Array) -> Array:
        """Return a linear predictor as coefficients in reference units."""
        return self.with_offset(eta) @ self.back

    @cached_property
    def chunker(self) -> Chunker:
        """What gives the workers this loss, as shares of its mean."""
        fields = (("shape", self.shape), ("scaled", self.scaled))
        return replace(self.source.chunker, total=self.total, fields=fields)

    def of_folds(self, labels: Array) -> "SummedLoss":
        """Return the loss of the folds at these places."""
        own = tuple(self.labels[k] for k in labels)
        return self.source.loss(own, shape=self.shape, scaled=self.scaled)

    def take(self, rows: Array | None, counts: Array | None = None) -> Any:
        """Return the loss of some folds, which take the place of rows."""
        return replace(self) if rows is None else self.of_folds(rows)

    # What the witnesses show.

    @cached_property
    def _witness(self) -> GLMLoss:
        return replace(self.source.witness, scaled=self.scaled)

    is_binary = property(lambda self: self._witness.is_binary)  # type: ignore[assignment]
    counts_trials = property(lambda self: self._witness.counts_trials)  # type: ignore[assignment]
    is_zero_one = property(lambda self: self._witness.is_zero_one)
    has_precisions = property(lambda self: self._witness.has_precisions)
    is_sampled = property(lambda self: self._witness.is_sampled)
    separation_level = property(lambda self: self._witness.separation_level)

    def doubts(self) -> list[str]:
        """Name the ways in which the witnesses' weights do not suit the response."""
        return self._witness.doubts()

    # What the first sums give.

    nobs = property(lambda self: self.view.sums["nobs"])  # type: ignore[assignment]
    n_rows = property(lambda self: max(int(self.nobs), len(self.y)))
    log_precision = property(lambda self: self.view.sums["log_precision"])
    saturated_loglike = property(lambda self: self.view.sums["saturated"])  # type: ignore[assignment]
    has_whole_counts = property(lambda self: not self.view.sums["uneven"])
    n_positive = property(lambda self: self.view.sums["positive"])
    has_multipliers = property(lambda self: False)

    def _mean(self, name: str) -> float:
        return float(self.view.sums[name]) / self.total

    mean_response = property(lambda self: self._mean("response"))

    @property
    def sample_size(self) -> float:  # type: ignore[override]
        """The number of observations, or of trials."""
        return self.view.sums["trials"] if self.counts_trials else self.nobs

    @property
    def floor(self) -> float:  # type: ignore[override]
        """The mean entropy of grouped trials."""
        return self._mean("entropy") if self.counts_trials else 0.0

    def centre(self) -> float:
        """Return 0: the first point does that job."""
        return 0.0

    def start(self) -> float:
        """Return the link of the mean response, allowing for the offset."""
        level = float(self.link.apply(self.mean_response))
        if self.link.name == "log" and self.family != "binomial":
            level -= math.log(self._mean("exposure"))
        else:
            level -= self._mean("offset")
        return level if math.isfinite(level) else self._witness.start()

    def defect(self) -> str | None:
        """Say that the response is constant, if so."""
        low, high = self.view.sums["low"][0], self.view.sums["high"][0]
        return f"the response is {low:g} in every row" if low == high else None

    def ranges(self, columns: Block) -> Array:
        """Bound the true ranges of some columns."""
        spans = (self.view.sums["high"] - self.view.sums["low"])[1:] / self.chunker.reference[1]
        return np.abs(columns @ self.back)[:, 1:] @ spans

    def units(self, clusters: Array | None, by_trial: bool = True) -> Units:
        """Return the rows."""
        return Units(None, self, clusters)

    def rows_on_edge(self, eta: Array) -> int:
        """Return 0: such an optimum is not reached, and the fit says so."""
        return 0

    # What is known near each point.

    def evaluate(self, eta: Array, keep: int = 0) -> tuple[float, Array]:
        """Return the mean loss and its derivative in `eta`."""
        value, gradient = self.view.evaluate(self.point(eta))
        return value, self.back @ gradient

    def value(self, eta: Array) -> float:
        """Return the mean loss."""
        return self.view.evaluate(self.point(eta), gradient_too=False)[0]

    def values(self, etas: Array) -> Array:
        """Return the mean loss at each row of `etas`."""
        return self.source.planner.settled(lambda: np.array([*map(self.value, etas)]))

    def information(self, eta: Array, columns: Block) -> Array:
        """Return the expected information."""
        mapping = columns @ self.back
        return mapping @ self.view.curvature(self.point(eta))["hessian"] @ mapping.T

    hessian = score_variance = model_information = information

    def curvature(self, eta: Array, observed: bool = False) -> Array:
        """Share the mean curvature out evenly."""
        return np.full(len(eta), self.view.curvature(self.point(eta))["hessian"][0, 0] / len(eta))

    def pearson_chi2(self, eta: Array) -> float:
        """Return the sum of the squared Pearson residuals."""
        if self.is_quadratic:
            return 2 * self.total * self.value(eta)
        return self.view.curvature(self.point(eta))["pearson"]

    def pearson_variance(self, eta: Array) -> float:
        """Return the variance of that sum, where the family's own is right."""
        return self.view.curvature(self.point(eta))["pearson_variance"]

    def score_size(self, eta: Array, score: Array) -> float:
        """Return the root mean square of an observation's score."""
        if self.is_quadratic:
            return math.sqrt(2 * self.value(eta))
        return math.sqrt(self.view.curvature(self.point(eta))["squares"] / self.total)

    def solve(self, matrix: Matrix, request: PathRequest) -> SolutionPath:
        """Solve a path, with as many passes as that takes."""
        solver = (self.view, np.asarray(matrix) @ self.back, self.point(0 * self.y), request)
        return self.source.planner.settled(lambda: PathSolver(*solver).solve())

    def held_out(
        self, train: Array, test: Array, train_counts: Array | None, test_counts: Array | None
    ) -> HeldOut:
        """Return how one fold scores a fit, which is given on these stand-in rows."""
        part = self.of_folds(test)

        def totals(etas: Array) -> Array:
            values = (part.view.evaluate(self.point(eta), gradient_too=False)[0] for eta in etas)
            return part.total * (np.fromiter(values, float) + part.floor)

        return HeldOut(np.arange(len(self.y)), totals, part.total)

    def working_rows(self, eta: Array) -> Array:
        """Return stand-in rows whose means and covariances are those under the working weights."""
        hessian = self.view.curvature(self.point(eta))["hessian"]
        return self.source.view(None, self.labels).rows_like(hessian)[0]

    # What takes a pass of its own.

    def total_of(self, function: Callable[..., float], eta: Array, *arguments: float) -> float:
        """Add up `function(loss, eta, *arguments)` over the chunks."""
        point = self.point(eta)
        key = (function, point.tobytes(), self.shape, arguments)
        return self.source.planner.total(
            key, self.chunker, partial(_of_chunk, function, point, arguments)
        )

    def over_rows(self, work: Callable[[Chunk], Any]) -> Any:
        """Add up a function of the chunks of these folds, now."""
        self.source.planner.catch_up()
        return self.source.planner.passes.total(
            partial(self.chunker.summed, partial(_if_in, self.labels, work))
        )

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return Firth's term of the score."""
        return self.back @ self.over_rows(
            partial(_firth, self.point(eta), root @ (columns @ self.back))
        )

    def with_nuisance_of(self, key: Hashable, pilot: Callable[[Loss], PilotFit]) -> Self:
        """Estimate alpha and the pilot's coefficients in turns, once for each `key`."""

        def estimate() -> float:
            loss = replace(self, shape=self.source.witness.shape)
            for _ in range(30):
                eta = self.source.planner.settled(partial(pilot, loss)).eta
                before, loss = loss.shape or 0.0, loss.reestimated(eta)
                if math.isclose(loss.shape or 0.0, before, rel_tol=1e-7):
                    return before
            return before

        return replace(self, shape=self.source.planner.once((key, self.labels), estimate))

    def reestimated(self, eta: Array) -> Self:
        """Move alpha to where the likelihood's slope is zero, or as near as one pass can tell."""
        low, high = np.log(ALPHA_RANGE) - [math.log(max(self.view.sums["high"][0], 1.0)), 0]
        centre = math.log(self.shape or 1.0)
        nodes = np.r_[centre + _NODES, np.linspace(low, high, 14)]
        slopes = self.over_rows(partial(_alpha_slopes, self.point(eta), nodes))
        if slopes[0] * slopes[len(_NODES) - 1] < 0:
            curve = Chebyshev.fit(nodes[: len(_NODES)], slopes[: len(_NODES)], len(_NODES) - 1)
            return replace(self, shape=math.exp(optimize.brentq(curve, *curve.domain)))
        above, below = nodes[slopes < 0].min(initial=high), nodes[slopes > 0].max(initial=low)
        return replace(self, shape=math.exp(low if above <= low else (above + below) / 2))


def _if_in(labels: tuple[Any, ...], work: Callable[[Chunk], Any], chunk: Chunk) -> Any:
    return work(chunk) if chunk.fold in labels else None


def _of_chunk(function: Callable[..., float], point: Array, arguments: Any, chunk: Chunk) -> float:
    return function(chunk.loss, point @ chunk.columns, *arguments)


def _firth(point: Array, root: Array, chunk: Chunk) -> Array:
    return chunk.columns @ chunk.loss.firth_scores(point @ chunk.columns, chunk.columns, root)


def _alpha_slopes(point: Array, log_alphas: Array, chunk: Chunk) -> Array:
    mean = chunk.loss.mean(point @ chunk.columns)
    return np.array([chunk.loss.alpha_slope(mean, value) for value in log_alphas])
