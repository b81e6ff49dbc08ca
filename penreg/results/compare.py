"""Several fits in one table."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from penreg._options import flag
from penreg._typing import Array
from penreg.report import summary
from penreg.report.markup import count, number, statistic
from penreg.report.record import FitRecord
from penreg.report.tables import NumberTable, Summary
from penreg.results.bootstrap import Bootstrap
from penreg.results.debiased import Debiased
from penreg.results.results import Results
from penreg.storage import keys
from penreg.storage.states import State, Storable

_FEW_COLUMNS = 30  # up to here, a column that no fit keeps still gets a row
_HEADERS = {"coef": "coef", "std_err": "(std err)", "boot_std_err": "(boot err)"}
_FORMATS = {
    "Observations": count,
    "Size of model": count,
    "Log-likelihood": statistic,
    "BIC": statistic,
}


class ComparedFit(NamedTuple):
    """One fit of a comparison, with its bootstrap errors if it has any."""

    label: str
    record: FitRecord
    boot_errors: Array | None
    #: The ends of each column's 95% interval, if ratios are shown.
    bounds: Array | None = None

    def numbers(self) -> pd.DataFrame:
        """Return a row for each of the fit's columns."""
        table = {"coef": self.record.params, "std_err": self.record.errors}
        if self.boot_errors is not None:
            table["boot_std_err"] = self.boot_errors
        if self.bounds is not None:
            table |= {"ci_lower": self.bounds[:, 0], "ci_upper": self.bounds[:, 1]}
            table = self.record.with_ratios(table, True)
        return pd.DataFrame(table, self.record.labels.names)


class Comparison(Storable, Summary, stored_as="comparison"):
    """Fits side by side, as `penreg.compare` returns them.

    It prints as text, and has `as_html`, `as_latex`, `as_csv` and `as_frame`.
    """

    def __init__(
        self, entries: Sequence[ComparedFit], dropped: bool | None, notes: list[str]
    ) -> None:
        self._entries, self._dropped, self._given_notes = list(entries), dropped, notes
        names, left_out = self._shown()
        blocks = [_cells(entry, names) for entry in entries]
        header = [_HEADERS.get(key, key) for block in blocks for key in block]
        columns = [column for block in blocks for column in block.values()]
        foot = [["Selection", *(entry.record.selector for entry in entries)]]
        if any(entry.record.tuned_by for entry in entries):
            foot.append(["Tuned by", *(entry.record.tuned_by or "" for entry in entries)])
        if len({entry.record.cov_type for entry in entries}) > 1:
            foot.append(["Covariance", *(entry.record.cov_type for entry in entries)])
        for name, values in self._statistics().items():
            show = _FORMATS.get(name, "{:.4g}".format)
            foot.append([name, *("" if math.isnan(value) else show(value) for value in values)])
        groups = [(entry.label, len(block)) for entry, block in zip(entries, blocks, strict=True)]
        table = NumberTable(header, list(zip(names, *columns, strict=True)), groups, foot)
        Summary.__init__(self, [table], left_out + notes)

    def _names(self) -> list[str]:
        """Return every fit's columns, the intercepts first."""
        labels = [entry.record.labels for entry in self._entries]
        first = [own.names[j] for own in labels for j in own.constants]
        return list(dict.fromkeys(first + [name for own in labels for name in own.names]))

    def _shown(self) -> tuple[list[str], list[str]]:
        """Return the columns that get a row, and a note on those that do not."""
        names = self._names()
        if self._dropped or (self._dropped is None and len(names) <= _FEW_COLUMNS):
            return names, []
        wanted: set[str] = set()
        cut = False
        for _, record, *_ in self._entries:
            top = summary.strongest(record, record.kept, summary.MOST_ROWS, summary.FEW_ROWS)
            wanted.update(record.labels.names[j] for j in top)
            cut |= len(top) < len(record.kept)
        why = "are small against their standard errors or dropped" if cut else "no fit keeps"
        note = f"Not shown: {len(names) - len(wanted):,} columns that {why}. as_frame() has them."
        return [name for name in names if name in wanted], [note] * (len(wanted) < len(names))

    def _statistics(self) -> dict[str, list[float]]:
        records = [entry.record for entry in self._entries]
        table = {}
        if any(record.lam > 0 for record in records):
            table["Chosen lam"] = [record.lam for record in records]
        for name in dict.fromkeys(name for record in records for name in record.shape):
            table[f"Chosen {name}"] = [record.shape.get(name, math.nan) for record in records]
        return table | {
            "Observations": [record.nobs for record in records],
            "Size of model": [
                math.nan if "debiased" in r.facts else summary.size(r) for r in records
            ],
            "Log-likelihood": [record.llf for record in records],
            "BIC": [record.bic for record in records],
        }

    def as_frame(self) -> pd.DataFrame:
        """Return the table's numbers, unrounded and for all columns.

        Returns
        -------
        DataFrame
            Each fit's label stands over ``coef``, ``std_err`` and any ``boot_std_err``; with
            `exp`, also over the intervals and their exponentials.
            A coefficient is 0 if the fit dropped it, and NaN if its model lacks it. The
            last rows, from ``Chosen lam`` to ``BIC``, have their values under ``coef``.
        """
        names, parts = self._names(), {}
        statistics = pd.DataFrame(self._statistics(), dtype=float)
        for position, entry in enumerate(self._entries):
            own = entry.numbers().reindex(names)
            foot = statistics.iloc[position].to_frame("coef").reindex(columns=own.columns)
            parts[entry.label] = pd.concat([own, foot])
        return pd.concat(parts, axis=1)

    summary_frame = as_frame

    def _pack(self, remove_data: bool) -> State:
        fits = [
            {
                "label": label,
                "record": keys.pack_record(record),
                "boot_errors": errors,
                "bounds": bounds,
            }
            for label, record, errors, bounds in self._entries
        ]
        return {"fits": fits, "dropped": self._dropped, "notes": self._given_notes}

    @classmethod
    def _unpack(cls, state: State) -> Self:
        fits = [
            ComparedFit(f["label"], keys.unpack_record(f["record"]), f["boot_errors"], f["bounds"])
            for f in state["fits"]
        ]
        return cls(fits, state["dropped"], state["notes"])


def _cells(entry: ComparedFit, names: list[str]) -> dict[str, list[str]]:
    """Return a fit's columns of the table. A column that its model lacks stays blank."""
    numbers = entry.numbers()
    rows, cells = numbers.index.get_indexer(names), {}
    kept = np.isin(rows, entry.record.kept)
    present = kept if "debiased" in entry.record.facts else rows >= 0
    if entry.bounds is not None:
        ratios = numbers[["exp_coef", "exp_ci_lower", "exp_ci_upper"]].to_numpy()[rows].tolist()
        texts = [[number(value, 3) for value in row] for row in ratios]
        bounded = kept if entry.boot_errors is None else present
        return {
            str(entry.record.ratio_name): [
                t[0] * k for t, k in zip(texts, present.tolist(), strict=True)
            ],
            "(95% interval)": [
                f"({t[1]}, {t[2]})" * k for t, k in zip(texts, bounded.tolist(), strict=True)
            ],
        }
    for key in numbers:
        form, known = "{}" if key == "coef" else "({})", kept if key == "std_err" else present
        values = numbers[key].to_numpy()[rows].tolist()
        cells[key] = [
            form.format(number(v)) if k else "" for v, k in zip(values, known, strict=True)
        ]
    return cells


def compare(
    fits: Mapping[Any, Results | Bootstrap | Debiased],
    *,
    dropped: bool | None = None,
    exp: bool = False,
) -> Comparison:
    """Set fits side by side: coefficients with their errors, then tuning, size and fit.

    Parameters
    ----------
    fits : dict
        Results by label. A `Bootstrap` stands for its fit, and adds its standard errors. A
        `Debiased` gives its tested columns. Columns are lined up by name.
    dropped : bool, optional
        Whether a column that no fit keeps gets a row. By default, up to 30 columns.
    exp : bool
        Show odds, rate or hazard ratios, with each object's own 95% intervals.

    Returns
    -------
    Comparison
        It prints as text of 80 columns, and has `as_html`, `as_latex`, `as_csv` and `as_frame`.

    Examples
    --------
    >>> import penreg
    >>> model = penreg.PenalizedGLM.from_formula("low ~ . - bwt", penreg.datasets.load("birthwt"))
    >>> table = penreg.compare({p: model.fit(p) for p in ["lasso", "tlp"]})
    >>> float(table.as_frame().loc["Size of model", ("tlp", "coef")])
    3.0
    """
    example = 'as in compare({"lasso": model.fit("lasso"), "TLP": model.fit("tlp")})'
    if not isinstance(fits, Mapping):
        raise TypeError(f"compare takes a dict of results by label, {example}.")
    if not fits:
        raise ValueError(f"There is nothing to compare. Pass results by label, {example}.")
    if len(set(map(str, fits))) < len(fits):
        raise ValueError("Two of the labels print alike. Give each fit a label of its own.")
    entries = []
    for label, fit in fits.items():
        if not isinstance(fit, Results | Bootstrap | Debiased):
            raise TypeError(
                f"{label!r} is a {type(fit).__name__}, but compare takes what penreg's fit(), "
                "fit_subset(), Path.select(), debias() and bootstrap() return."
            )
        errors = np.ravel(fit.bse) if isinstance(fit, Bootstrap) else None
        bounds = None
        if fit._record.shows_ratios(flag("exp", exp)):
            bounds = np.full((len(fit._record.params), 2), math.nan)
            bounds[fit._record.kept if isinstance(fit, Debiased) else slice(None)] = fit.conf_int()
        entries.append(ComparedFit(str(label), fit._record, errors, bounds))
    return Comparison(entries, dropped, _notes(entries, list(fits.values())))


def _notes(entries: list[ComparedFit], fits: list[Any]) -> list[str]:
    records, notes = [entry.record for entry in entries], []
    if len({(r.response_name, r.model_name) for r in records}) > 1:
        models = "; ".join(
            f"{label}: {r.response_name}, {r.model_name}" for label, r, *_ in entries
        )
        notes.append(f"The responses or likelihoods differ ({models}), so BIC may not compare.")
    elif len({record.facts.get("scale") for record in records}) > 1:
        notes.append("The robust scales differ, so log-likelihoods and BIC may not compare.")
    if _rows_differ(records, fits):
        notes.append("The fits use different rows, so log-likelihoods and BIC do not compare.")
    if failed := [label for label, record, *_ in entries if not record.converged]:
        notes.append(f"Not converged: {', '.join(failed)}. See the fit's own summary.")
    for entry, fit in zip(entries, fits, strict=True):
        if isinstance(fit, Bootstrap) and fit.n_failed:
            notes.append(f"{entry.label}: {fit.n_failed:,} of {fit.reps:,} replicates failed.")
        if isinstance(fit, Bootstrap) and not fit.retune:
            notes.append(f"{entry.label}: the bootstrap did not repeat the tuning.")
    kinds = ", ".join(dict.fromkeys(record.cov_type for record in records))
    zero, what, boot = "0", "std err", "boot err is from the bootstrap"
    if entries[0].bounds is not None:
        zero, what, boot = "1", "A fit's interval", "a bootstrap's has its percentiles"
    legend = f"{zero} marks a dropped column. {what} ({kinds}) takes the selected model as given"
    if any(isinstance(fit, Debiased) for fit in fits):
        return [*notes, f"{legend}, except for a debiased fit. Its untested columns are blank."]
    if boots := dict.fromkeys(fit.kind for fit in fits if isinstance(fit, Bootstrap)):
        return [*notes, f"{legend}; {boot} ({', '.join(boots)})."]
    return [*notes, f"{legend}; pass a fit's debias() for errors that allow for the selection."]


def _rows_differ(records: list[FitRecord], fits: list[Any]) -> bool:
    """Compare the counts of rows, and the rows themselves where the fits hold their data."""
    if len({record.nobs for record in records}) > 1:
        return True
    designs = [fit._held[0].design for fit in fits if isinstance(fit, Results) and fit._held]
    for one, other in pairwise(designs):
        labelled = all(design._selection.source_index is not None for design in (one, other))
        if labelled and not one.index.isin(other.index).all():
            return True
        # Rows in another order are still the same rows.
        mine, theirs = [np.sort(design.response, axis=0) for design in (one, other)]
        if one.response_name == other.response_name and not np.array_equal(mine, theirs):
            return True
    return False
