"""Repeat a whole procedure on resamples or folds, and score it on rows that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.fitting import measures
from penreg.fitting.options import FitOptions
from penreg.inference.resampling import Resampler, refit
from penreg.inference.smoothing import smooth
from penreg.losses.base import Loss
from penreg.solvers.standardized import Sample
from penreg.tuning.cross_validation import CV, Fold

_POINTS = 50


class Assessment(NamedTuple):
    """The measures of some predictions, and their calibration curves."""

    values: Array
    curves: Array


class Assessor:
    """Scores predictions, with calibration curves on the grids of the fit's own predictions."""

    def __init__(self, loss: Loss, eta: Array, times: Sequence[float]) -> None:
        """`loss` and `eta` are those of the fit."""
        self.times, self._nuisance = list(times), loss.nuisance()
        #: The times of the curves; the first of them are the measures' too.
        self.horizons = self.times or loss.usual_times()
        risks = loss.risks(self.horizons, eta, loss, eta)
        #: What the fit predicts for each curve, and where the curves are drawn.
        self.predicted = [x for x, *_ in loss.calibration_data(eta, risks, self.horizons)]
        ends = (np.quantile(x, [0.01, 0.99]) for x in self.predicted)
        self.grids = [np.linspace(low, high, _POINTS) for low, high in ends]
        self.apparent = self(loss, eta, risks)

    def __call__(self, loss: Loss, eta: Array, risks: Array) -> Assessment:
        """Assess a linear predictor, and its risks by the `horizons`."""
        loss = replace(loss, **self._nuisance)  # or deviances would not compare
        values = measures.measure_all(loss, eta, risks, self.times)
        pairs = zip(loss.calibration_data(eta, risks, self.horizons), self.grids, strict=True)
        curves = [smooth(x, y, weights, grid) for (x, y, weights), grid in pairs]
        return Assessment(values, np.reshape(curves, (-1, _POINTS)))


@dataclass(frozen=True, eq=False)
class _Trial:
    """Fits a resample or a fold, and predicts for all rows."""

    resampler: Resampler
    assessor: Assessor

    def _predict(self, training: Sample, options: FitOptions, loss: Loss) -> Any:
        """Return a failure's cause; or predictions for the training rows, and for all rows."""
        found = refit(training, options, finite=True)
        if found.failure:
            return found.failure
        sample, horizons = self.resampler.sample, self.assessor.horizons
        own, eta = (part.predictor(found.columns)(found.params) for part in (training, sample))
        if loss.shift_invariant:  # so that the predictions of folds share an origin
            own, eta = own - loss.shares @ own, eta - loss.shares @ own
        pairs = ((loss, own), (sample.loss, eta))
        return [(x, loss.risks(horizons, own, rows, x)) for rows, x in pairs]

    def optimism(self, seed: np.random.SeedSequence) -> Assessment | str:
        """Return by how much a resample's fit does better there than on the data."""
        rows, drawn, options = self.resampler.draw(np.random.default_rng(seed))
        original = self.resampler.sample.loss
        # The baseline hazards must keep the strata's own labels, which a resample may renew.
        found = self._predict(drawn, options, original.take(rows, drawn.loss.counts))
        if isinstance(found, str):
            return found
        inside, outside = self.assessor(drawn.loss, *found[0]), self.assessor(original, *found[1])
        return Assessment(inside.values - outside.values, inside.curves - outside.curves)

    def held_out(self, fold: Fold) -> tuple[Array, Array]:
        """Return the linear predictor and the risks of a fold's held-out rows."""
        training = self.resampler.sample.take(fold.train, fold.train_counts)
        found = self._predict(training, self.resampler.following(fold.train), training.loss)
        if isinstance(found, str):
            raise ValueError(
                f'A fold could not be fitted ({found.rstrip(".")}). Use kind="bootstrap", which '
                "leaves such resamples out."
            )
        eta, risks = found[1]
        return eta.reshape(-1, risks.shape[1])[:, fold.test], risks[:, fold.test]


def by_bootstrap(
    resampler: Resampler, assessor: Assessor, reps: int, seed: int, work: tuple[Any, Any]
) -> tuple[Assessment, list[str]]:
    """Return the mean optimism, as Harrell does, and the causes of any failures."""
    seeds, trial = np.random.SeedSequence(seed).spawn(reps), _Trial(resampler, assessor)
    found = run_all(trial.optimism, seeds, work[0], "validate", work[1])
    failures = [each for each in found if isinstance(each, str)]
    if len(failures) > reps - 2:
        raise ValueError(
            f"Too few of the {reps} resamples could be fitted ({failures[0].rstrip('.')}). Use "
            "fewer columns, or the lasso."
        )
    parts = zip(*(each for each in found if not isinstance(each, str)), strict=True)
    return Assessment(*(_mean(np.array(part)) for part in parts)), failures


def by_folds(
    resampler: Resampler, assessor: Assessor, rule: CV, work: tuple[Any, Any]
) -> tuple[Assessment, Array, Array]:
    """Assess all out-of-fold predictions together. Also return them, and their rows."""
    loss, folds = resampler.sample.loss, rule.split(resampler.sample)
    found = run_all(_Trial(resampler, assessor).held_out, folds, work[0], "validate", work[1])
    rows, shared = np.concatenate([fold.test for fold in folds]), folds[0].test_counts is not None
    scored = loss.take(rows, np.concatenate([f.test_counts for f in folds]) if shared else None)
    eta, risks = (np.hstack(parts) for parts in zip(*found, strict=True))
    return assessor(scored, eta.ravel(), risks), scored.predictions(eta.ravel(), risks), rows


def _mean(values: Array) -> Array:
    """Average over the first axis; NaN where fewer than half the values exist."""
    known = np.isfinite(values)
    means = np.where(known, values, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known.mean(axis=0) >= 0.5, means, np.nan)
