"""The results of one fit, for any model."""

import math
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import IO, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from penreg._messages import choose
from penreg._options import whole
from penreg._typing import Array
from penreg.design import NewData
from penreg.fitting.procedure import FitOptions, run, whole_path
from penreg.fitting.search import Choice
from penreg.inference.bootstrap import KINDS, BootstrapPlan, replicate
from penreg.losses.base import Loss
from penreg.losses.links import IDENTITY, Link
from penreg.penalties import Penalty
from penreg.report import plots, summary
from penreg.report.record import FitRecord
from penreg.results.bootstrap import Bootstrap
from penreg.results.estimates import Estimates, flag
from penreg.results.path import NO_DATA, Path
from penreg.results.prediction import Prediction
from penreg.results.source import Source
from penreg.storage import states as storage
from penreg.tuning.base import Rule
from penreg.tuning.confidence import implied_level


class Results(storage.Storable, Estimates, LikelihoodModelResults):
    """A fitted model. Everything is on the data's own scale.

    A dropped coefficient is exactly 0, and has NaN for its standard error.
    Standard errors take the selected model as given; see `bootstrap`.

    Attributes
    ----------
    penalty : Penalty or None
        The penalty, with its chosen shape. None after a subset search.
    tune : tuning rule or None
        The rule that chose the fit. None if there was nothing to choose.
    """

    #: The values of `which` in `predict`; the first is the default.
    _scales: ClassVar[tuple[str, ...]] = ("mean", "linear")

    def __init__(
        self,
        record: FitRecord,
        penalty: Penalty | None,
        tune: Rule | None,
        source: Source | None,
        choice: Choice | None = None,
    ) -> None:
        self._record, self.penalty, self.tune = record, penalty, tune
        self._held_source, self._held_choice = source, choice
        self.mle_retvals = {"converged": record.converged, "kkt": record.kkt}

    @property
    def _source(self) -> Source:
        if self._held_source is None:
            raise ValueError(NO_DATA)
        return self._held_source

    @property
    def _choice(self) -> Choice:
        """The solver's state, which a loaded fit works out again."""
        if self._held_choice is None:
            self._held_choice = run(self._source.sample(), self._source.recipe)
        return self._held_choice

    @property
    def model(self) -> Any:
        """The model that was fitted; None if the data were removed."""
        if self._held_source is not None:
            return self._held_source.model
        # statsmodels' tables, such as summary_col, read a result's names from its model alone.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("statsmodels."):
            record = self._record
            return SimpleNamespace(endog_names=record.response_name, exog_names=record.labels.names)
        return None

    @property
    def selected(self) -> list[str]:
        """The names of the non-zero columns, without the intercept."""
        return self._record.labels.slopes(self._record.kept)

    @property
    def lam(self) -> float:
        """The value of `lam`; NaN after a subset search."""
        return self._record.lam

    @property
    def converged(self) -> bool:
        """Whether the fit asked for is finite and optimal; False where Firth's stands in for it."""
        return self._record.converged

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty; for a robust model, minus half its D."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Its k counts the intercept."""
        return self._record.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the log-likelihood."""
        return self._record.bic

    @property
    def nobs(self) -> float:
        """The number of observations used."""
        nobs = self._record.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def scale(self) -> float:
        """The dispersion; for a robust model, the robust scale."""
        return self._record.facts.get("scale", self._record.dispersion)

    @cached_property
    def implied_level(self) -> float:
        """The level of the confidence region that has this fit on its boundary.

        NaN where there is no region: with p >= n, or after screening.
        """
        choice, recipe = self._choice, self._source.recipe
        if recipe.refit:
            choice = replace(
                run(self._source.sample(), replace(recipe, refit=False, firth=False)),
                fit=choice.fit,
            )
            if recipe.groups is not None:  # a group's columns were standardized another way
                choice.fit = choice.problem.fitter.unpenalized(self._record.kept)
        return implied_level(choice.problem, choice.fit, choice.rule)

    @cached_property
    def path(self) -> Path:
        """The path that the fit was chosen from; for a given `lam`, the default path."""
        source = replace(
            self._source, recipe=replace(self._source.recipe, refit=False, firth=False)
        )
        choice = run(source.sample(), source.recipe) if self._source.recipe.refit else self._choice
        if choice.solved is not None:
            return Path.of(source, choice.solved.completed(), choice)
        source = replace(source, recipe=replace(source.recipe, lams=None))
        return Path.of(source, whole_path(source.sample(), source.recipe), choice)

    def refit(self, firth: bool = False) -> "Results":
        """Fit the selected columns again, without a penalty.

        Parameters
        ----------
        firth : bool
            Give Firth's estimates, which are always finite and have less bias in small
            samples. For binomial, Poisson and Cox models.

        Returns
        -------
        Results
            Its `bootstrap` repeats both the selection and the refit.
        """
        if flag("firth", firth) and not self._loss.has_firth:
            raise ValueError(
                "Firth's estimates are for binomial, Poisson and Cox models. Leave firth out."
            )
        recipe = replace(self._source.recipe, refit=True, firth=bool(firth))
        source = replace(self._source, recipe=recipe, use_t=bool(self.use_t))
        return source.results(run(source.sample(), recipe.on_columns(self._record.kept)))

    def bootstrap(
        self,
        reps: int = 500,
        kind: str = "pairs",
        retune: bool = True,
        seed: int = 0,
        n_jobs: int | None = None,
        *,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Repeat the whole procedure on resampled data, for errors that include the selection.

        Parameters
        ----------
        reps : int
            The number of replicates.
        kind : {"pairs", "parametric", "residual"}
            Resample rows (clusters, if there are any); draw responses from the fitted
            model; or resample the residuals of a Gaussian or robust model.
        retune : bool
            Tune each replicate anew. If False, keep `lam` and the shape, or the subset.
        seed : int
            Each replicate has its own stream, so `n_jobs` does not change the draws.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a bar. By default, at a terminal after 2 seconds.

        Returns
        -------
        Bootstrap
        """
        source, record, kind = self._source, self._record, choose("kind", kind, KINDS)
        reps, seed = whole("reps", reps, 2), whole("seed", seed, 0)
        if source.clusters is not None and kind != "pairs":
            raise ValueError(f'kind="{kind}" would ignore the clusters. Use kind="pairs".')
        recipe = source.recipe if retune else self._held_recipe()
        recipe = replace(recipe, controls=recipe.controls._replace(n_jobs=1, progress=False))
        fitted = (record.kept, self._eta, record.size, record.dispersion, self._nuisance)
        flags = ("firth" in record.facts, "overdispersed" in record.facts)
        plan = BootstrapPlan(source.sample(), recipe, kind, *fitted, *flags)
        return Bootstrap.of(record, kind, retune, replicate(plan, reps, seed, n_jobs, progress))

    def _held_recipe(self) -> FitOptions:
        """Return the recipe with everything that was tuned held at its chosen value."""
        recipe = self._source.recipe
        if self.penalty is None or recipe.refit:
            return recipe.on_columns(self._record.kept)
        return replace(recipe, penalty=self.penalty, lams=np.array([self.lam]))

    @property
    def _nuisance(self) -> dict[str, Any]:
        return {name: self._record.facts[name] for name in self._source.sample().loss.nuisance()}

    @property
    def _loss(self) -> Loss:
        return self._source.loss(self._nuisance)

    @cached_property
    def _eta(self) -> Array:
        """The linear predictor of the rows used, without the offset."""
        kept = self._record.kept
        return self._source.sample().predict(kept, self._record.params[kept])

    def _by_row(self, values: Array) -> Any:
        design = self._source.model._design
        return pd.Series(values, design.index) if design.labelled else values

    def _encode(self, data: Any, rows: dict[str, Any], needs: Sequence[str]) -> NewData:
        """Return the kept columns of new rows, or of the rows used."""
        record = self._record
        if data is not None:
            return record.encoder.encode(data, record.kept.tolist(), rows=rows, needs=needs)
        if any(value is not None for value in rows.values()):
            raise ValueError(f"{' and '.join(rows)} describe new rows. Pass those rows as well.")
        design = self._source.model._design
        index = design.index if design.labelled else None
        return NewData(design.exog[:, record.kept], {n: design.rows[n] for n in needs}, index)

    def _linear(self, new: NewData) -> Array:
        eta = new.exog @ self._record.params[self._record.kept] + new.rows.get("offset", 0.0)
        return eta + np.log(new.rows["exposure"]) if "exposure" in new.rows else eta

    @property
    def _link(self) -> Link:
        """The link of the scale other than "linear"."""
        return IDENTITY

    def _prediction(
        self, data: Any, exog: Any, which: str | None, rows: dict[str, Any]
    ) -> Prediction:
        if data is not None and exog is not None:
            raise TypeError("exog is another name for data. Pass only one of them.")
        which = self._scales[0] if which is None else choose("which", which, self._scales)
        needs = [name for name in self._record.needs if name != "strata"]
        new = self._encode(exog if data is None else data, rows, needs)
        link = IDENTITY if which == "linear" else self._link
        return Prediction(self._linear(new), new, self._record.cov_root, link, self._df)

    def predict(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        exog: Any = None,
    ) -> Any:
        """Predict for new rows, or for the rows used.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            Only the variables of selected terms are needed. A row with a missing
            value gets NaN.
        which : str, optional
            ``"mean"`` (the default) or ``"linear"``. For Cox models ``"linear"`` (the
            default) or ``"hazard_ratio"``, both against a row of zeros.
        offset, exposure : str or array_like, optional
            Of the new rows, if the model has them and `data` lacks their columns.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or ndarray
            A Series if the rows have labels.
        """
        found = self._prediction(data, exog, which, {"offset": offset, "exposure": exposure})
        return found.labelled()

    def get_prediction(
        self,
        data: Any = None,
        which: str | None = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        exog: Any = None,
    ) -> Prediction:
        """Predict, with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
        """
        return self._prediction(data, exog, which, {"offset": offset, "exposure": exposure})

    @property
    def fittedvalues(self) -> Any:
        """The predictions for the rows used."""
        return self.predict()

    def summary(self, exp: bool | None = None, alpha: float = 0.05) -> Any:
        """Summarize the fit in 80 columns.

        Parameters
        ----------
        exp : bool, optional
            Show odds, rate or hazard ratios. By default, only for Cox models.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        return summary.of_fit(self, exp, alpha)

    def plot(self, ax: Any = None, exp: bool | None = None, alpha: float = 0.05) -> Any:
        """Draw a forest plot of the selected coefficients.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.
        exp, alpha
            As in `summary`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.forest(self, ax, exp, alpha)

    def save(self, file: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the fit to a file that `penreg.load` opens, in this release and later ones.

        Parameters
        ----------
        file : path or binary file
            If saving fails, a file that was there stays whole.
        remove_data : bool
            Leave out the rows of data. The loaded fit then prints, tests and predicts,
            but has no residuals, refit or bootstrap.
        """
        storage.write(storage.state_of(self, remove_data), file)

    @classmethod
    def load(cls, file: Any) -> "Results":
        """Open a saved fit, as `penreg.load` does."""
        return storage.load(file)

    def remove_data(self) -> None:
        """Let go of the data, as `save` does with ``remove_data=True``. The model keeps its own."""
        stripped = storage.restore(storage.state_of(self, remove_data=True))
        stripped._record.encoder = self._record.encoder  # it still knows the user's functions
        self.__dict__ = stripped.__dict__

    def __repr__(self) -> str:
        record = self._record
        total = len(record.params) - (record.labels.intercept is not None)
        lam = "" if math.isnan(record.lam) or not record.lam else f" at lam={record.lam:.4g}"
        return (
            f"<{type(self).__name__}: {record.selector}{lam}, "
            f"{len(self.selected):,} of {total:,} columns selected>"
        )
