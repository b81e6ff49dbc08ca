"""Cross-validation over lam and shape."""

import re
from dataclasses import dataclass
from numbers import Number
from typing import Any, ClassVar, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import choose
from penreg._options import whole
from penreg._typing import Array
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import SolutionPath
from penreg.solvers.standardized import Sample
from penreg.tuning.base import Curve, Rule, best_row

#: The best value of each measure.
_IDEALS = dict.fromkeys(
    ["deviance", "rmse", "mae", "brier", "error_rate", "calibration_intercept"], 0
)
_IDEALS |= dict.fromkeys(["r2", "auc", "concordance", "calibration_slope"], 1)


class Fold(NamedTuple):
    """Training and held-out rows, with their frequencies where a row is shared between them."""

    train: Array
    test: Array
    train_counts: Array | None = None
    test_counts: Array | None = None


@dataclass(frozen=True)
class CV(Rule):
    """Cross-validated deviance; for Cox models, the cross-validated partial likelihood.

    Standardizing, screening and adaptive weights are redone inside each fold.

    Parameters
    ----------
    folds : int, str or array_like
        The number of random folds, which are stratified by class or event and
        keep clusters whole. Or a label for each row, or the column that holds them.
    rule : {"min", "1se"}
        The lowest error, or the most shrunk fit within a standard error of it.
    seed : int
        Of the random folds.
    measure : str
        Any measure of `Results.evaluate`, such as ``"auc"`` or ``"brier(365)"``. It is averaged
        over the folds, and the fit nearest to its ideal value wins.
    """

    folds: int | str | ArrayLike = 10
    rule: Literal["min", "1se"] = "min"
    seed: int = 0
    measure: str = "deviance"

    names: ClassVar[tuple[str, ...]] = ("cv",)
    column: ClassVar[str] = "cv"

    def __post_init__(self) -> None:
        if isinstance(self.folds, Number) or self.folds is None:
            self._set("folds", whole("CV's folds", self.folds, 2))
        self._set("rule", choose("rule", self.rule, ("min", "1se")))
        self._set("seed", whole("CV's seed", self.seed, 0))
        if not re.fullmatch(r"(brier|auc)\(\d[\d.e+]*\)", str(self.measure)):
            self._set("measure", choose("measure", self.measure, _IDEALS))

    def __repr__(self) -> str:
        folds = repr(self.folds) if isinstance(self.folds, int | str) else "<labels>"
        measure = f", measure={self.measure!r}" * (self.measure != "deviance")
        return f"CV(folds={folds}, rule={self.rule!r}, seed={self.seed}{measure})"

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print."""
        count = len(self.split(self.dealt(problem))) if problem.loss.is_summed else self.folds
        count = count if isinstance(count, int) else len(np.unique(count))
        measure = f" of {self.measure}" * (self.measure != "deviance")
        return f"{count}-fold CV{measure}" + (", 1 s.e." if self.rule == "1se" else "")

    def adapt(self, problem: PenalizedProblem) -> Rule:
        """Refuse, before any fitting, folds that cannot be fitted."""
        self.split(self.dealt(problem))
        return self

    def dealt(self, problem: PenalizedProblem) -> Sample:
        """Return the data in the form that is dealt into folds."""
        sample = problem.design.sample
        return sample.by_units() if isinstance(self.folds, int) else sample

    def split(self, sample: Sample) -> list[Fold]:
        """Return the folds."""
        counts, rng = sample.loss.counts, np.random.default_rng(self.seed)
        if sample.loss.is_summed:  # the workers have dealt the rows, and folds stand for them
            folds = _from_labels(cast(Any, sample).fold_labels())
        elif not isinstance(self.folds, int):
            folds = _from_labels(np.asarray(self.folds))
        elif (
            sample.clusters is None
            and counts is not None
            and (counts > 1).any()
            and not (counts % 1).any()
        ):
            folds = _from_counts(sample, self.folds, rng)
        else:
            folds = _from_labels(_random_labels(sample, self.folds, rng))
        for number, fold in enumerate(folds, 1):
            cause = sample.loss.take(fold.train).defect()
            if cause:
                raise ValueError(
                    f"Cross-validation cannot fit without fold {number} of {len(folds)}: there, "
                    f'{cause}. There are too few such rows to split; use tune="auto" or "bic".'
                )
        return folds

    def pool(self, means: Array, weights: Array) -> Curve:
        """Return each fit's mean measure and its error, from the folds' own."""
        if self.measure != "deviance":
            means, weights = (each[~np.isnan(means).all(axis=1)] for each in (means, weights))
        if len(weights) < 2 or (self.measure != "deviance" and np.isnan(means).any(axis=0).all()):
            raise ValueError(
                f"The folds are too small for {self.measure!r}. Use fewer folds, or the deviance."
            )
        with np.errstate(all="ignore"):
            value = np.average(means, axis=0, weights=weights)
            error = np.sqrt(np.average((means - value) ** 2, 0, weights) / (len(weights) - 1))
            if self.measure == "rmse":
                value, error = np.sqrt(value), error / (2 * np.sqrt(value))
        ideal = _IDEALS[self.measure.partition("(")[0]]
        score = value if self.measure == "deviance" else np.abs(value - ideal)
        allowed = np.isfinite(score)
        resolution = 1e-9 * float(np.abs(score[allowed]).min()) if allowed.any() else 0.0
        return Curve(score, allowed, resolution, error, None if score is value else value)

    def pick(self, fits: SolutionPath, curve: Curve) -> int:
        """Return the lowest error, or the first fit of its path within a standard error."""
        best = best_row(fits, curve)
        if self.rule == "min" or curve.error is None:
            return best
        near = (curve.score <= curve.score[best] + curve.error[best]) & (
            fits.branch == fits.branch[best]
        )
        return int(np.argmax(near))


def _from_labels(labels: Array) -> list[Fold]:
    distinct = np.unique(labels)
    if len(distinct) < 2:
        raise ValueError("Cross-validation needs at least two folds, but all rows have one label.")
    return [Fold(np.flatnonzero(labels != v), np.flatnonzero(labels == v)) for v in distinct]


def _check_enough(units: int, what: str, count: int) -> None:
    if units < count:
        raise ValueError(
            f"{count}-fold cross-validation needs at least {count} {what}, but there are {units}. "
            f'Use CV(folds={max(units, 2)}), or tune="auto".'
        )


def _random_labels(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """Deal the rows, or clusters, into folds one class after the other."""
    n, classes = len(sample.loss.y), sample.loss.classes()
    unit = (
        np.arange(n)
        if sample.clusters is None
        else np.unique(sample.clusters, return_inverse=True)[1]
    )
    units = unit.max() + 1
    _check_enough(units, "rows" if sample.clusters is None else "clusters", count)
    order = rng.permutation(units)
    if classes is not None:
        sizes = sample.loss.shares / sample.loss.weights * sample.loss.frequencies
        total = np.maximum(np.bincount(unit, sizes), 1e-300)
        share = np.round(np.bincount(unit, classes * sizes) / total, 9)
        order = order[np.argsort(share[order], kind="stable")]
    labels = np.empty(units, int)
    labels[order] = np.arange(units) % count
    return labels[unit]


def _from_counts(sample: Sample, count: int, rng: np.random.Generator) -> list[Fold]:
    """Deal the observations that each row stands for, as if the rows were repeated."""
    assert sample.loss.counts is not None
    left, classes = sample.loss.counts.astype(np.int64), sample.loss.classes()
    _check_enough(int(left.sum()), "observations", count)
    classes = np.zeros(len(left)) if classes is None else classes
    held, dealt = np.zeros((count, len(left))), 0
    for label in np.unique(classes):
        rows = np.flatnonzero(classes == label)
        total = int(left[rows].sum())
        for k in range(count):
            size = total // count + ((k - dealt) % count < total % count)
            drawn = rng.multivariate_hypergeometric(left[rows], size)
            held[k, rows], left[rows] = drawn, left[rows] - drawn
        dealt += total
    folds = []
    for test in held:
        train = sample.loss.counts - test
        folds.append(
            Fold(np.flatnonzero(train), np.flatnonzero(test), train[train > 0], test[test > 0])
        )
    return folds
