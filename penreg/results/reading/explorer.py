"""The part of the results that helps to read a fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from penreg._messages import choose, listing
from penreg._options import flag
from penreg._public import Figure, Names, Vector
from penreg._typing import Array
from penreg.design.variables import Variables
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure, run
from penreg.inference.influence import deletions
from penreg.inference.wald import critical_value
from penreg.losses.links import IDENTITY
from penreg.penalties import Lasso
from penreg.report import diagnostics
from penreg.results.prediction import Predictor
from penreg.results.reading.effects import (
    MarginalEffects,
    Profiles,
    Surroundings,
    marginal_effects,
)
from penreg.results.reading.outcomes import Mean, Outcomes
from penreg.solvers.layout import columns_of
from penreg.solvers.standardized import Sample
from penreg.tuning import BIC

_MOST_PANELS = 24


@dataclass(eq=False, repr=False)
class Influence:
    """How much each observation bears on a fit, whose selection is held fixed.

    Attributes
    ----------
    hat_matrix_diag, cooks_distance : Series
        Leverages and Cook's distances, by row.
    dfbetas : DataFrame
        Each kept coefficient less its value without the observation, over its model-based error.
    """

    hat_matrix_diag: pd.Series
    cooks_distance: pd.Series
    dfbetas: pd.DataFrame

    def summary_frame(self) -> pd.DataFrame:
        """Return ``dfb_`` for each coefficient, then ``cooks_d`` and ``hat_diag``."""
        rest = {"cooks_d": self.cooks_distance.array, "hat_diag": self.hat_matrix_diag.array}
        return self.dfbetas.add_prefix("dfb_").assign(**rest)

    def __repr__(self) -> str:
        return f"<Influence: {len(self.dfbetas):,} rows; see summary_frame()>"


class Explorer(Predictor):
    """Effects by variable, influence, and the comparison with the null model."""

    #: Predictions have meaning only against each other, as hazards do.
    _is_relative: ClassVar[bool] = False

    @cached_property
    def _procedure(self) -> Procedure:
        """The solver's state, which a loaded fit works out again."""
        data, options = self._call
        return run(data.sample(options), options)

    @property
    def _null(self) -> dict[str, float]:
        """The record's `null_facts`, which are worked out on first use."""
        record = self._record
        if "null" not in record.facts:
            record.facts["null"] = self._call[0].settled(self._null_facts)
        return record.facts["null"]

    def _null_facts(self) -> dict[str, float]:
        (data, options), record = self._call, self._record
        loss = data.loss_for(options)
        loss = replace(loss, **{name: record.facts[name] for name in loss.nuisance()})
        eta = np.zeros(len(loss.y) * loss.width)
        if not loss.shift_invariant:
            plain = FitOptions(Lasso(), BIC(), np.zeros(loss.width), lams=np.zeros(1))
            choice = run(Sample(np.ones((len(loss.y), 1)), 0, loss), plain, False).choice
            eta += np.repeat(choice.problem.design.params(choice.fit.coef), len(loss.y))
        return record.null_facts(loss, eta, data.design)

    @property
    def llnull(self) -> float:
        """The log-likelihood of an intercept and any offset, at this fit's dispersion."""
        return self._null["llf"]

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic against the null model. Selection makes it too large."""
        return 2 * (self._record.llf - self.llnull)

    def pseudo_rsquared(self, kind: Literal["cs", "mcf"] = "cs") -> float:
        """Return Cox and Snell's pseudo R-squared, or McFadden's."""
        names = ("cs", "mcf", "lr", "cox", "mcfadden")
        if choose("kind", kind, names).startswith("mcf"):
            return 1 - self._record.llf / self.llnull
        return -math.expm1(-self.llr / self._null["nobs"])

    @property
    def _kept_of_data(self) -> Array:
        """The data's columns that are kept."""
        return columns_of(self._record.kept, self._record.labels.width)

    def _outcomes(self, relative: bool) -> Outcomes:
        """Return what effects act on. With `relative`, that is the linear predictor of a ratio."""
        return Mean(self._record, IDENTITY if relative else self._link)

    def _surroundings(self) -> Surroundings:
        data, kept = self._call[0], self._kept_of_data
        design, loss, exog = data.design, data.loss, data.exog
        variables = Variables(self._record.encoder, exog, design.variables, kept)
        offset = loss.with_offset(np.zeros(len(loss.y)))
        return Surroundings(variables, exog[:, kept], offset, loss.population)

    def get_margeff(
        self, at: Literal["overall", "mean", "median"] = "overall", *, dummy: bool = False
    ) -> MarginalEffects:
        """Return each selected variable's effect on the mean, through all of its columns.

        For a Cox model the effects are on the logarithm of the hazard.

        Parameters
        ----------
        at : {"overall", "mean", "median"}
            Average the effects of the rows used, or take those at the variables' centre.
        dummy : bool
            Give a variable of 0 and 1 the contrast of those two, in place of a derivative.

        Returns
        -------
        MarginalEffects
        """
        how, dummy = choose("at", at, ("overall", "mean", "median")), flag("dummy", dummy)
        outcomes = self._outcomes(self._is_relative)
        return marginal_effects(self._record, outcomes, self._surroundings(), self._df, how, dummy)

    def plot_effects(self, terms: Names = None, alpha: float = 0.05) -> Figure:
        """Draw the prediction along each selected variable, with the others held typical.

        Typical is the median, or the commonest level. Where two variables interact, each has a
        line for each level of the other. A Cox model shows hazard ratios against the typical row.

        Parameters
        ----------
        terms : str or list of str, optional
            Variables, terms or columns. By default all that are selected.
        alpha : float
            Bands have level ``1 - alpha``, and take the selected model as given.

        Returns
        -------
        matplotlib.figure.Figure
        """
        record, rows = self._record, self._surroundings()
        quantile = critical_value(alpha, self._df)
        profiles = Profiles(self._outcomes(False), rows, quantile, self._is_relative)
        names = self._variables_of(terms, rows.variables)
        panels = [panel for name in names[: _MOST_PANELS + 1] for panel in profiles.panels(name)]
        if len(panels) > _MOST_PANELS and terms is None:
            raise ValueError(
                f"The selected variables need over {_MOST_PANELS} panels. Name some, as in "
                f"plot_effects({names[:2]})."
            )
        panels += [panel for name in names[_MOST_PANELS + 1 :] for panel in profiles.panels(name)]
        label = str(record.ratio_name).capitalize() if self._is_relative else record.response_name
        label = "Probability" if self._scorer.classes else label
        return diagnostics.effects(panels, label, self._is_relative, alpha)

    def _variables_of(self, terms: Names, variables: Variables) -> list[str]:
        known = [name for name in variables.places if variables.values(name).ndim == 1]
        if terms is None:
            return known
        found: list[str] = []
        for term in [terms] if isinstance(terms, str) else terms:
            own = [term]
            if term not in known:
                try:
                    columns = next(self._call[0].design.columns_named("terms", term))
                except ValueError:
                    columns = []
                inside = np.isin(self._kept_of_data, columns)
                own = [name for name in known if inside[variables.places[name]].any()]
            if not own:
                raise ValueError(
                    f"terms names {term!r}, which is no selected variable, term or column. The "
                    f"selected variables are {listing(known, 12) or 'none'}."
                )
            found += own
        return list(dict.fromkeys(found))

    def get_influence(self) -> Influence:
        """Return leverages, Cook's distances and dfbetas.

        They are exact for an unpenalized Gaussian fit, and one Newton step otherwise. With
        `freq_weights`, each is that of one of a row's observations.

        Returns
        -------
        Influence
        """
        data, record, choice = self._call[0], self._record, self._procedure.choice
        data.check_rows("Influence").check_unchanged()
        found, index = deletions(choice.problem, choice.fit, record.size), data.design.index
        names = [record.labels.names[j] for j in choice.problem.estimated(choice.fit)]
        dfbetas = pd.DataFrame(found.dfbetas, index, names)
        return Influence(pd.Series(found.leverage, index), pd.Series(found.cooks, index), dfbetas)

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        """The name and the values of residuals that are roughly standard normal."""
        raise NotImplementedError

    def plot_diagnostics(self) -> Figure:
        """Draw residuals against the fit and against normal quantiles, their spread, and influence.

        Returns
        -------
        matplotlib.figure.Figure
        """
        name, residuals = self._plain_residuals
        if self._call[0].design.copies > 1:
            raise ValueError(
                "Diagnostics are for one frame. Fit the selected terms to a completed frame with "
                "from_formula, and draw that fit's."
            )
        eta: Array = self._loss.with_offset(self._eta)
        found = self.get_influence()
        return diagnostics.residuals(
            eta, np.asarray(residuals), name, found.hat_matrix_diag, found.cooks_distance
        )
