"""The results of one fit, for any model."""

import contextlib
import math
import sys
from dataclasses import replace
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from penreg._messages import choose
from penreg._options import flag, whole, workers
from penreg._public import Axes, Names
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure, run, whole_path
from penreg.inference.bootstrap import KINDS, BootstrapPlan, replicate
from penreg.inference.resampling import Resampler
from penreg.penalties import Penalty
from penreg.report import plots, summary
from penreg.report.tables import Summary
from penreg.results.bootstrap import Bootstrap
from penreg.results.data import ModelData
from penreg.results.debiased import Debiased
from penreg.results.kinds.partitioned import PartitionedData
from penreg.results.path import Path
from penreg.results.reading.validation import Assessed
from penreg.solvers.layout import widened
from penreg.storage import archive, keys, states
from penreg.storage.archive import File
from penreg.tuning import CV
from penreg.tuning.base import Rule
from penreg.tuning.confidence import implied_level

if TYPE_CHECKING:  # an untyped base would let any attribute pass
    LikelihoodModelResults = object
else:
    from statsmodels.base.model import LikelihoodModelResults


class Results(states.Storable, Assessed, LikelihoodModelResults, stored_as="results"):
    """A fitted model. Everything is on the data's own scale.

    A dropped coefficient is exactly 0, and has NaN for its standard error.
    Standard errors take the selected model as given; see `debias` and `bootstrap`.

    Attributes
    ----------
    penalty : Penalty or None
        The penalty, with its chosen shape. None after a subset search.
    tune : tuning rule or None
        The rule that chose the fit. None if there was nothing to choose.
    """

    #: The subclasses, by the kind of their record.
    _kinds: ClassVar[dict[str, type["Results"]]] = {}

    penalty: Penalty | None
    tune: Rule | None

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kinds[kind] = cls

    def __init__(self, data: ModelData[Self], options: FitOptions, procedure: Procedure) -> None:
        fit, self._record = procedure.choice.fit, data.record(options, procedure)
        self._held, self._procedure = (data, options), procedure
        penalty = procedure.problem.penalty.at(fit.shape) if fit.lam else options.penalty
        self.penalty = None if options.search else penalty
        self.tune, self.use_t = procedure.choice.rule, options.use_t

    @property
    def _selection(self) -> tuple[FitOptions, Procedure]:
        """The options and the procedure that selected the columns, before any refit."""
        data, options = self._call
        data.check_unchanged()
        own = replace(options, refit=False, firth=False)
        return own, data.settled(
            lambda: run(data.sample(own), own)
        ) if options.refit else self._procedure

    @property
    def mle_retvals(self) -> dict[str, float]:
        """``converged``; ``kkt``, the largest KKT residual over `lam_max`; on Dask, ``passes``."""
        record = self._record
        passes = {"passes": record.facts["passes"]} if "passes" in record.facts else {}
        return {"converged": record.converged, "kkt": record.kkt} | passes

    @property
    def model(self) -> LikelihoodModel | None:
        """The model that was fitted; None if the data were removed."""
        if self._held is not None:
            return self._held[0].model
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
        choice, fit, options = self._selection[1].choice, self._procedure.choice.fit, self._call[1]
        if options.refit and options.groups is not None:  # groups were standardized another way
            fit = choice.problem.fitter.unpenalized(self._record.kept)
        return implied_level(choice.problem, fit, choice.rule)

    @cached_property
    def path(self) -> Path[Self]:
        """The path that the fit was chosen from; for a given `lam`, the default path."""
        data, (options, procedure) = self._call[0], self._selection
        if (choice := procedure.choice).solved is not None:
            return Path(data, options, procedure, data.settled(choice.solved.completed), choice)
        options = replace(options, lams=None)
        return Path(
            data, options, *data.settled(lambda: whole_path(data.sample(options), options)), choice
        )

    def refit(self, firth: bool = False) -> Self:
        """Fit the selected columns again, without a penalty.

        Parameters
        ----------
        firth : bool
            Give Firth's estimates, which are always finite and have less bias in small
            samples. Not for Gaussian, gamma or robust models.

        Returns
        -------
        Results
            Its `bootstrap` repeats both the selection and the refit.
        """
        if flag("firth", firth) and not self._call[0].loss.has_firth:
            raise ValueError(
                "Firth's estimates are for binomial, Poisson and Cox models. Leave firth out."
            )
        data, options = self._call
        options = replace(options, refit=True, firth=bool(firth), use_t=bool(self.use_t))
        own = options.on_columns(self._record.kept)
        return data.results_of(options, lambda: run(data.sample(options), own))

    def debias(
        self, columns: Names = None, *, n_jobs: int | None = None, progress: bool | None = None
    ) -> Debiased:
        """Estimate effects with intervals and tests that allow for the selection.

        Each column is refitted without a penalty beside the columns that predict the response
        or the column itself; where rows are plentiful, beside all. The fit's penalty and tuning
        decide only which columns are reported by default.

        Parameters
        ----------
        columns : str or list of str, optional
            By default the selected and unpenalized columns. ``"all"`` is every candidate.
            Or the names of terms or columns, selected or not. The intercept is never tested.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a bar. By default, at a terminal after 2 seconds.

        Returns
        -------
        Debiased
        """
        (data, options), record = self._call, self._record
        design, labels = data.design, record.labels
        candidate = (options.weights < math.inf) & labels.is_slope(np.arange(len(labels.names)))
        if columns is None:
            asked = np.union1d(record.kept, np.flatnonzero(options.weights == 0))
        elif isinstance(columns, str) and columns == "all":
            asked = np.flatnonzero(candidate)
        else:
            asked = np.unique(np.fromiter(chain(*design.columns_named("columns", columns)), int))
            asked = widened(asked, labels.width)
            if len(others := asked[~candidate[asked]]):
                raise ValueError(
                    f"debias() cannot test {record.labels.listing(others)}: neither the intercept "
                    "nor a column with an infinite penalty weight is a candidate. Leave it out."
                )
        options = replace(options, use_t=bool(self.use_t))
        done, work = vars(self).get("_procedure"), workers(n_jobs, progress)
        work = (1, work[1]) if isinstance(data, PartitionedData) else work  # Dask has the workers
        asked = asked[candidate[asked]]
        return data.settled(lambda: Debiased.of(data, options, record, done, asked, work), progress)

    def bootstrap(
        self,
        reps: int = 500,
        kind: Literal["pairs", "parametric", "residual"] = "pairs",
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
        (data, options), record, how = self._call, self._record, choose("kind", kind, KINDS)
        reps, seed = whole("reps", reps, 2), whole("seed", seed, 0)
        data.check_rows("The bootstrap", "Use debias(), which allows for the selection too, or")
        if options.crossed is not None:
            raise ValueError(
                "The bootstrap cannot resample two crossed sets of clusters. Use debias(), or "
                "give the model one set."
            )
        if (sample := data.sample(options)).clusters is not None and how != "pairs":
            what = "subjects" if options.clusters is None else "clusters"
            raise ValueError(f'kind="{how}" would ignore the {what}. Use kind="pairs".')
        if not retune and (self.penalty is None or options.refit):
            options = options.on_columns(record.kept)
        elif not retune:
            options = replace(
                options, penalty=self.penalty or options.penalty, lams=np.array([self.lam])
            )
        fitted = (record.kept, self._eta, record.size, record.dispersion, self._loss.nuisance())
        record.errors  # noqa: B018  (working them out fills in the facts)
        flags = ("firth" in record.facts, "overdispersed" in record.facts)
        plan = BootstrapPlan(Resampler(sample, options.serial()), how, *fitted, *flags)
        return Bootstrap.of(
            record, how, retune, replicate(plan, reps, seed, *workers(n_jobs, progress))
        )

    def summary(self, exp: bool | None = None, alpha: float = 0.05) -> Summary:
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
        return summary.of_fit(self._record, self._complete_df, exp, alpha)

    def plot(self, ax: Axes | None = None, exp: bool | None = None, alpha: float = 0.05) -> Axes:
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
        return plots.forest(self._record, self._complete_df, ax, exp, alpha, alpha)

    def save(self, file: File, remove_data: bool = False) -> None:
        """Write the fit to a file that `penreg.load` opens, in this release and later ones.

        Parameters
        ----------
        file : path or binary file
            If saving fails, a file that was there stays whole.
        remove_data : bool
            Leave out the rows of data, as a fit on Dask always does. The loaded fit then prints,
            tests and predicts, but has no residuals, refit or bootstrap.
        """
        archive.write(states.state_of(self, remove_data), file)

    @classmethod
    def load(cls, file: File) -> "Results":
        """Open a saved fit, as `penreg.load` does."""
        return load(file)

    def remove_data(self) -> None:
        """Let go of the data, as `save` does with ``remove_data=True``. The model keeps its own."""
        stripped = states.restore(states.state_of(self, remove_data=True))
        stripped._record.encoder = self._record.encoder  # it still knows the user's functions
        self.__dict__ = stripped.__dict__

    def _pack(self, remove_data: bool) -> states.State:
        if self._partitioned(None) is not None:  # a path would cost many passes
            remove_data, _ = True, self.llnull
        elif remove_data or ("_procedure" in vars(self) and self._procedure.choice.stopped_short):
            for name in ("path", "implied_level", "llnull"):  # now or never
                with contextlib.suppress(ValueError):  # what a fit cannot have must not stop a save
                    getattr(self, name)
        held, tune, path = None if remove_data else self._held, self.tune, vars(self).get("path")
        if remove_data and isinstance(tune, CV) and isinstance(tune.folds, np.ndarray):
            tune = replace(tune, folds="<removed>")
        return {
            "record": keys.pack_record(self._record),
            "penalty": keys.pack_option(self.penalty),
            "tune": keys.pack_option(tune),
            "use_t": bool(self.use_t),
            "implied_level": vars(self).get("implied_level"),
            "path": None if path is None else path._pack_fits(remove_data),
            "call": held and keys.pack_call(held[1]),
            "model": held and held[0].pack(),
        }

    @classmethod
    def _unpack(cls, state: states.State) -> "Results":
        record, data = keys.unpack_record(state["record"]), ModelData.unpack(state["model"])
        made, options = object.__new__(cls._kinds[record.kind]), keys.unpack_call(state["call"])
        made._record, made._held = (
            record,
            None if data is None or options is None else (data, options),
        )
        made.penalty, made.tune = (keys.unpack_option(state[key]) for key in ("penalty", "tune"))
        made.use_t = state["use_t"]
        if state["path"] is not None:
            made.path = Path._unpack_fits(state["path"], record.labels, data)
            made.path._scorer = made._scorer
        if state["implied_level"] is not None:
            made.implied_level = state["implied_level"]
        return made

    def _relink(self, original: Self) -> None:
        self._record.encoder = original._record.encoder
        if self._held is not None:
            self._held[0].relink(original._call[0])

    def __repr__(self) -> str:
        record = self._record
        lam = "" if math.isnan(record.lam) or not record.lam else f" at lam={record.lam:.4g}"
        return (
            f"<{type(self).__name__}: {record.selector}{lam}, "
            f"{len(self.selected):,} of {record.n_candidates:,} columns selected>"
        )


def load(file: File) -> Results:
    """Open a fit that `Results.save` wrote, in this release or an earlier one.

    Loading runs no code from the file. Predicting evaluates the saved formula, which is
    code, so predict only from files that you trust.

    Parameters
    ----------
    file : path or binary file
        What `save` wrote.

    Returns
    -------
    Results

    Raises
    ------
    penreg.exceptions.StorageError
        If the file is damaged, is not penreg's, or comes from a newer release.
    """
    return states.restore(archive.read(file))
