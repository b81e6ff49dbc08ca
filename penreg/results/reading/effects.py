"""Effects by variable, through whatever columns a variable makes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._messages import listing
from penreg._typing import Array, Exog
from penreg.design import stored
from penreg.design.variables import Level, Values, Variables
from penreg.inference.wald import critical_value, two_sided
from penreg.report import summary
from penreg.report.diagnostics import Line, Panel
from penreg.report.record import FitRecord
from penreg.report.tables import Summary
from penreg.results.reading.outcomes import Outcomes

_STEP = 1e-5  # of a variable's spread, for its derivative
_MOST_LEVELS, _MOST_LINES, _POINTS = 100, 8, 100


@dataclass(eq=False, repr=False)
class MarginalEffects:
    """The change in the prediction for a unit of each selected variable.

    A number has its derivative, and a factor the contrast of each level with its first. Errors
    come from the delta method, and take the selected model as given.

    Attributes
    ----------
    margeff, margeff_se : Series
        The effects, and their standard errors.
    at : str
        "overall", "mean" or "median".
    """

    margeff: pd.Series
    margeff_se: pd.Series
    at: str
    _record: FitRecord
    _df: float | None
    _notes: list[str]

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return two_sided(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``: a row an effect, lower then upper."""
        margin = critical_value(alpha, self._df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``margeff``, ``std_err``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``."""
        table = {"margeff": self.margeff, "std_err": self.margeff_se, "z": self.tvalues}
        bounds = self.conf_int(alpha)
        table |= {"p_value": self.pvalues, "ci_lower": bounds[0], "ci_upper": bounds[1]}
        return pd.DataFrame(table)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize in 80 columns, with intervals of level ``1 - alpha``."""
        table = self.summary_frame(alpha)
        return summary.of_effects(self._record, table, self.at, self._df, alpha, self._notes)

    def __repr__(self) -> str:
        return f"<MarginalEffects: {len(self.margeff):,} at={self.at!r}; see summary()>"


class Surroundings(NamedTuple):
    """The fit's rows, as far as effects need them."""

    variables: Variables
    #: The kept columns.
    exog: Exog
    offset: Array
    #: Each row's share of the observations.
    shares: Array


def _quantiles(values: Array, shares: Array, levels: list[float]) -> Array:
    """Return weighted quantiles, which repeated rows leave unchanged."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    passed = np.cumsum(shares[order]) / shares[order].sum()
    ends = (passed.searchsorted(np.add(levels, nudge)) for nudge in (-1e-12, 1e-12))
    return np.mean([values[order[np.minimum(at, len(order) - 1)]] for at in ends], axis=0)


def _centre(values: Exog, shares: Array, at: str) -> Array:
    """Return the mean or the median of a vector, or of each column, as one row."""
    if at == "mean":
        return np.asarray(shares @ values)[None]
    if values.ndim == 1:
        return _quantiles(values, shares, [0.5])
    columns = (stored.column(values, j) for j in range(values.shape[1]))
    return np.array([[_quantiles(column, shares, [0.5])[0] for column in columns]])


class _Margins:
    """Effects averaged over the rows, or at their centre."""

    def __init__(self, outcomes: Outcomes, rows: Surroundings, at: str) -> None:
        self.variables, self._outcomes, self._at = rows.variables, outcomes, at
        self._weights = rows.shares
        self._centred: dict[str, Values] = {}
        self._exog, offset, self._shares = rows.exog, rows.offset, rows.shares
        if at != "overall":
            for name in self.variables.places:
                values = self.variables.values(name)
                if self.variables.levels(name) is None:
                    known = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
                    centre = _centre(values[known], rows.shares[known] / (rows.shares @ known), at)
                    values = np.where(np.isnan(values), np.nan, centre)
                self._centred[name] = values
            self._exog = self._reduced(
                self.variables.encode(self._centred, slice(None), len(offset))
            )
            offset, self._shares = self._reduced(offset), np.ones(1)
        self._offset = offset

    def _reduced(self, values: Exog) -> Exog:
        return values if self._at == "overall" else _centre(values, self._weights, self._at)

    def _values(self, name: str) -> Values:
        return self._centred[name] if self._centred else self.variables.values(name)

    def _columns(self, name: str, values: Values) -> Exog:
        """Return the columns that depend on a variable, when it has these values."""
        frame = {other: self._values(other) for other in self.variables.partners(name)}
        return self.variables.encode(
            frame | {name: values}, self.variables.places[name], len(values)
        )

    def _placed(self, name: str, columns: Exog) -> Exog:
        """Put the columns that depend on a variable among zeros for the other kept ones."""
        places = self.variables.places[name]
        return columns @ sparse.eye_array(self._exog.shape[1], format="csr")[places]

    def mean_at(self, name: str, values: Values) -> Array:
        """Return the outcomes' `average` if all rows had these values."""
        change = (
            self._reduced(self._columns(name, values)) - self._exog[:, self.variables.places[name]]
        )
        exog = self._exog + self._placed(name, change)
        return self._outcomes.average(exog, self._offset, self._shares)

    def derivative(self, name: str, step: float) -> Array:
        """Return the `average` of their derivative in a variable."""
        seen = self.variables.values(name)
        values, step = self._values(name), step * np.nanstd(seen)
        low, high = (np.clip(values + s, np.nanmin(seen), np.nanmax(seen)) for s in (-step, step))
        change = self._columns(name, high) - self._columns(name, low)
        rates = self._placed(name, self._reduced(change * np.nan_to_num(1 / (high - low))[:, None]))
        return self._outcomes.average(self._exog, self._offset, self._shares, rates)

    def effects(self, name: str, dummy: bool) -> Iterator[tuple[str, Array | None]]:
        """Yield a variable's effects with their deviations; None where it has no derivative."""
        values, levels = self.variables.values(name), self.variables.levels(name)
        if levels is None and dummy and set(np.unique(values)) == {0, 1}:
            levels = [Level("", name, int(row)) for row in (values.argmin(), values.argmax())]
        if levels is not None and len(levels) <= _MOST_LEVELS:
            means = [self.mean_at(name, values[np.full(len(values), v.row)]) for v in levels]
            yield from (
                (v.contrast, m - means[0]) for v, m in zip(levels[1:], means[1:], strict=True)
            )
        elif levels is not None or values.ndim > 1 or self.variables.has_steps(name):
            yield name, None
        else:
            found, finer = self.derivative(name, _STEP), self.derivative(name, _STEP / 4)
            smooth = found.any() and np.allclose(found, finer, 1e-3, 1e-6 * np.abs(found).max())
            yield name, found if smooth else None


def marginal_effects(
    record: FitRecord,
    outcomes: Outcomes,
    rows: Surroundings,
    df: float | None,
    at: str,
    dummy: bool,
) -> MarginalEffects:
    """Work out the effects of all variables that the fit has kept."""
    margins = _Margins(outcomes, rows, at)
    found = dict(pair for name in rows.variables.places for pair in margins.effects(name, dummy))
    unknown = np.full((len(outcomes.labels), 2), math.nan)
    each = [row for value in found.values() for row in (unknown if value is None else value)]
    table = np.reshape([(row[0], np.linalg.norm(row[1:])) for row in each], (-1, 2))
    notes = []
    if lacking := [name for name, value in found.items() if value is None]:
        notes.append(
            f"No single effect for {listing(lacking)}: it enters in steps, is a matrix, or has "
            f"over {_MOST_LEVELS} levels. See plot_effects(), or compare values of predict()."
        )
    tails = ["" if label is None else f" [{label}]" for label in outcomes.labels]
    index = pd.Index([name + tail for name in found for tail in tails], object)
    errors = pd.Series(np.where(table[:, 1] > 0, table[:, 1], math.nan), index)
    return MarginalEffects(pd.Series(table[:, 0], index), errors, at, record, df, notes)


class Profiles:
    """Predictions along one variable, with the others at their median or commonest level."""

    def __init__(
        self, outcomes: Outcomes, rows: Surroundings, quantile: float, relative: bool
    ) -> None:
        """With `relative`, predictions are set against the typical row's."""
        self._outcomes, self._quantile = outcomes, quantile
        self._variables, self._shares = rows.variables, rows.shares
        self._typical = {name: self._typical_of(name) for name in rows.variables.places}
        self._offset = 0.0 if relative else _quantiles(rows.offset, rows.shares, [0.5])[0]
        self._origin = self._encode({}, 1) if relative else 0.0

    def _typical_of(self, name: str) -> Values:
        values = self._variables.values(name)
        if self._variables.levels(name) is None and len(np.unique(values)) > 2:
            return _centre(values, self._shares, "median")
        codes, distinct = pd.factorize(values, sort=True)
        return distinct[[np.bincount(codes + 1, self._shares)[1:].round(12).argmax()]]

    def _encode(self, changed: dict[str, Values], n_rows: int) -> Array:
        frame = {name: value[np.zeros(n_rows, int)] for name, value in self._typical.items()}
        return stored.dense(self._variables.encode(frame | changed, slice(None), n_rows))

    def _settings(self, name: str, few: bool) -> tuple[Values, list[str] | None]:
        """Return values of a variable, and their labels unless they lie along an axis."""
        values, levels = self._variables.values(name), self._variables.levels(name)
        if levels is not None:
            levels = levels[: _MOST_LINES if few else _MOST_LEVELS]
            return values[[level.row for level in levels]], [level.label for level in levels]
        values, shares = values[~np.isnan(values)], self._shares[~np.isnan(values)]
        if len(chosen := np.unique(values)) > 2:
            if not few:
                return np.linspace(chosen[0], chosen[-1], _POINTS), None
            chosen = np.unique(_quantiles(values, shares, [0.1, 0.5, 0.9]))
        return chosen, [f"{value:.4g}" for value in chosen]

    def _bands(self, changed: dict[str, Values], n_rows: int) -> Array:
        exog = self._encode(changed, n_rows) - self._origin
        return self._outcomes.bands(exog, self._offset, self._quantile)

    def panels(self, name: str) -> Iterator[Panel]:
        """Yield a variable's panel; where it interacts, one for each partner. Classes are lines."""
        values, labels = self._settings(name, few=False)
        x, n, classes = values if labels is None else labels, len(values), self._outcomes.labels
        partners = [p for p in self._variables.partners(name) if self._typical[p].ndim == 1]
        if not partners:
            pairs = zip(classes, self._bands({name: values}, n), strict=True)
            lines = [Line(str(label), *band) for label, band in pairs]
            yield Panel(name, x, lines, "class" if len(classes) > 1 else None)
        for partner in partners:
            settings, names = self._settings(partner, few=True)
            found = {
                label: self._bands({name: values, partner: settings[np.full(n, place)]}, n)
                for place, label in enumerate(names or ())
            }
            if len(classes) == 1:
                yield Panel(
                    name, x, [Line(key, *bands[0]) for key, bands in found.items()], partner
                )
            for label, bands in found.items() if len(classes) > 1 else ():
                lines = [Line(str(k), *band) for k, band in zip(classes, bands, strict=True)]
                yield Panel(f"{name}, at {partner} = {label}", x, lines, "class")
