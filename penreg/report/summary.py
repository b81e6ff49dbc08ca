"""What the summaries of a fit and of a bootstrap say."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.inference.wald import critical_value, two_sided
from penreg.report.markup import count, number, statistic
from penreg.report.record import FitRecord, Pairs
from penreg.report.tables import FactTable, NumberTable, Summary

#: A table of more than `MOST_ROWS` rows is cut to `FEW_ROWS`, which somebody can still read.
MOST_ROWS, FEW_ROWS = 500, 50
_MOST_DROPPED = 20
_SELECTION = (
    "The standard errors take the selected model as given, which makes p-values too small. "
    "debias() gives intervals and tests that allow for the selection."
)


def of_fit(record: FitRecord, df: float | None, exp: bool | None, alpha: float) -> Summary:
    """Return the summary of a fit; with `df`, by Student's t."""
    ratios, errors = record.shows_ratios(exp), record.errors
    shown, notes = strongest(record, record.kept, MOST_ROWS, FEW_ROWS), []
    if len(shown) < len(record.kept):
        notes.append(
            f"Shown are {len(shown)} of the {len(record.kept):,} kept coefficients, those largest "
            "against their standard errors. summary_frame() has them all."
        )
    coef, error, dfs = record.params[shown], errors[shown], record.dfs(df, shown)
    quantile = critical_value(alpha, dfs)
    with np.errstate(all="ignore"):
        z, bounds = coef / error, [coef - quantile * error, coef + quantile * error]
        ends = np.exp([coef, *bounds]) if ratios else np.array(bounds)
    rows = [
        [record.labels.names[j], number(b), number(se), _z(t), _p(p), *map(number, rest)]
        for j, b, se, t, p, *rest in zip(
            shown, *np.array([coef, error, z, two_sided(z, dfs), *ends]).tolist(),
            strict=True,
        )
    ]  # fmt: skip
    ratio = [str(record.ratio_name)] if ratios else []
    test = "z" if dfs is None else "t"
    header = ["coef", "std err", test, f"P>|{test}|", *ratio, *_interval(alpha)]
    notes += [*_dropped(record), *record.describe()[2], *record.notes]
    if ratios:
        notes.append(f"The intervals are those of the {ratio[0]}, exp(coef).")
    notes += _about_t(record, df)
    if involves_selection(record):
        notes.append(_SELECTION)
    head = FactTable(
        f"Penalized {record.title}",
        _model(record) + _method(record),
        _rows(record) + _quality(record),
    )
    return Summary([head, NumberTable(header, rows), *_thresholds(record)], notes)


def _thresholds(record: FitRecord) -> list[NumberTable]:
    if (table := record.threshold_table) is None:
        return []
    rows = [
        [name, *map(number, row)] for name, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    return [NumberTable(["threshold", "std err"], rows[:MOST_ROWS])]


def of_bootstrap(
    record: FitRecord, table: pd.DataFrame, alpha: float, run: Pairs, remarks: list[str]
) -> Summary:
    """Return the summary of a bootstrap's `table`. `run` and `remarks` say how it went."""
    frequency = table["selection_frequency"].to_numpy()
    shown, notes = np.arange(len(frequency)), []
    if len(shown) > 2 * FEW_ROWS:
        kept = strongest(record, record.kept, MOST_ROWS, FEW_ROWS)
        others = np.setdiff1d(np.flatnonzero(frequency), record.kept)
        others = others[np.argsort(-frequency[others], kind="stable")[:_MOST_DROPPED]]
        shown = np.union1d(kept, others)
    if len(shown) < len(frequency):
        notes.append(
            f"Shown are {len(kept):,} of the {len(record.kept):,} kept columns, and the "
            f"{len(others)} dropped ones that were selected most often. summary_frame() has all "
            f"{len(frequency):,}."
        )
    ratio = [str(record.ratio_name)] * ("exp_coef" in table)
    ends = ["exp_coef", "exp_ci_lower", "exp_ci_upper"] if ratio else ["ci_lower", "ci_upper"]
    table = table[["coef", "std_err", "boot_std_err", *ends, "selection_frequency"]]
    names, values = record.labels.names, table.to_numpy()[shown].tolist()
    rows = [
        [names[j], number(coef), number(error) if kept else "", *map(number, rest), _share(share)]
        for j, kept, (coef, error, *rest, share) in zip(
            shown, np.isin(shown, record.kept), values, strict=True
        )
    ]
    header = ["coef", "std err", "boot err", *ratio, *_interval(alpha), "selected"]
    notes += [f"The intervals are those of the {name}, exp(coef)." for name in ratio]
    title = f"Bootstrap of a penalized {record.title}"
    head = FactTable(title, _model(record) + _method(record), run + _rows(record))
    notes += remarks
    return Summary([head, NumberTable(header, rows)], notes + record.describe()[2] + record.notes)


def of_debiased(
    record: FitRecord,
    table: pd.DataFrame,
    candidates: int,
    df: float | None,
    alpha: float,
    adjusted: bool,
) -> Summary:
    """Return the summary of the `table` of debiased estimates."""
    shown, ratios, notes = (
        strongest(record, record.kept, 2 * FEW_ROWS, FEW_ROWS),
        "exp_coef" in table,
        [],
    )
    if len(shown) < len(table):
        notes.append(
            f"Shown are the {len(shown)} smallest p-values. summary_frame() has all {len(table):,}."
        )
    test, prefix = "z" if record.dfs(df) is None else "t", "exp_" * ratios
    layout: list[tuple[str, str, Callable[[float], str]]]
    layout = [("coef", "coef", number), ("std err", "std_err", number)]
    layout += [] if ratios else [(test, "z", _z)]
    layout += [(f"P>|{test}|", "p_value", _p), ("q", "q_value", _p)]
    layout += [(str(record.ratio_name), "exp_coef", number)] * ratios
    layout += [
        (head, f"{prefix}ci_{end}", number)
        for head, end in zip(_interval(alpha), ("lower", "upper"), strict=True)
    ]
    part = table.iloc[record.kept.searchsorted(shown)]
    cells = ([form(value) for value in part[key].tolist()] for _, key, form in layout)
    notes += ['No column was selected. debias("all") tests every candidate.'] * (not len(table))
    notes += [*record.describe()[2], *record.notes]
    notes += [f"The intervals are those of the {record.ratio_name}, exp(coef)."] * ratios
    notes += _about_t(record, df)
    notes.append(f"q is the false discovery rate among all {candidates:,} candidates.")
    if adjusted:
        notes.append("The intervals are widened for having been picked out.")
    elif 0 < len(table) < candidates:
        notes.append('Columns picked for being large lean outward; see conf_int(adjust="fcr").')
    left = [*_model(record), *[("Estimates", "Firth")] * record.facts["firth"]]
    right = [*_rows(record)[:-1], ("Columns tested", f"{len(table):,} of {candidates:,}")]
    rows = list(zip(part.index, *cells, strict=True))
    head = FactTable(f"Debiased {record.title}", left, right)
    return Summary([head, NumberTable([name for name, *_ in layout], rows)], notes)


def of_effects(
    record: FitRecord,
    table: pd.DataFrame,
    at: str,
    df: float | None,
    alpha: float,
    notes: list[str],
) -> Summary:
    """Return the summary of a `table` of marginal effects."""
    rows = [
        [str(name), number(effect), number(error), _z(z), _p(p), *map(number, ends)]
        for name, (effect, error, z, p, *ends) in zip(table.index, table.to_numpy(), strict=True)
    ]
    test, scale = "z" if df is None else "t", record.effect_scale
    header = ["effect", "std err", test, f"P>|{test}|", *_interval(alpha)]
    where = "averaged over the rows" if at == "overall" else f"at the {at}"
    left = [*_model(record), ("Effects on", f"the {scale}"), ("Taken", where)]
    notes = [*notes, "A number has its derivative, and a level its contrast with the first."]
    notes += [*record.describe()[2], *[_SELECTION] * involves_selection(record)]
    head = FactTable("Marginal effects", left, [*_rows(record), ("Covariance", record.cov_type)])
    return Summary([head, NumberTable(header, rows)], notes)


def of_validation(record: FitRecord, table: pd.DataFrame, run: Pairs, notes: list[str]) -> Summary:
    """Return the summary of a validation's `table`."""
    rows = [
        [str(name), *map(number, row)]
        for name, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    head = FactTable(
        f"Validation of a penalized {record.title}",
        _model(record) + _method(record)[:1],
        run + _rows(record),
    )
    said = "Each fit repeats the whole procedure, tuning included. The deviance is per observation."
    return Summary([head, NumberTable(list(table), rows)], [said, *record.describe()[2], *notes])


def _about_t(record: FitRecord, df: float | None) -> list[str]:
    if isinstance(record.dfs(df), np.ndarray):
        share = record.facts["missing_info"].max()
        return [
            f"Pooled by Rubin's rules, with t's degrees of freedom by coefficient. Imputing makes "
            f"up to {share:.0%} of a variance; see fraction_missing_info."
        ]
    return [] if df is None else [f"Tests and intervals use t with {df:.6g} degrees of freedom."]


def strongest(record: FitRecord, columns: Array, most: int, few: int) -> Array:
    """Return `columns`; of more than `most`, the `few` with the largest z values, in order."""
    if len(columns) <= most:
        return columns
    size = np.nan_to_num(np.abs(record.params[columns]))
    with np.errstate(all="ignore"):
        z = np.nan_to_num(size / record.errors[columns])
    return np.sort(columns[np.lexsort((-size, -z))[:few]])


def involves_selection(record: FitRecord) -> bool:
    """Whether the data had a say in the model: anything but a plain fit at lam=0."""
    screened = any(note.startswith("Screening") for note in record.notes)
    return record.selector != "none" or record.tuned_by is not None or screened


def size(record: FitRecord) -> int:
    """Count the selected columns, without the intercept."""
    return int(record.labels.is_slope(record.kept).sum()) // record.labels.width


def _z(value: float) -> str:
    return statistic(value) if abs(value) < 1e4 else f"{value:.1e}"


def _p(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _share(value: float) -> str:
    """Show a frequency; only never is 0%, and only always 100%."""
    return f"{value:.0%}" if value in (0, 1) or 0.01 <= value <= 0.99 else f"{value:.2%}"


def _interval(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _model(record: FitRecord) -> Pairs:
    return [("Response", record.response_name), *record.describe()[0]]


def _method(record: FitRecord) -> Pairs:
    searched = math.isnan(record.lam) or record.selector.startswith("refit")
    pairs = [("Selection" if searched else "Penalty", record.selector)]
    if record.lam > 0:
        pairs += [(name, f"{v:.4g}") for name, v in [("lam", record.lam), *record.shape.items()]]
    if record.tuned_by is not None:
        pairs.append(("Tuned by", record.tuned_by))
    if record.score is not None and not math.isnan(record.score):
        pairs.append(("Tuning score", f"{record.score:.6g}"))
    if record.method != "shooting":
        pairs.append(("Method", record.method.upper()))
    if record.facts.get("firth"):
        pairs.append(("Estimates", "Firth"))
    pairs.append(("Covariance", record.cov_type))
    if record.converged:
        return pairs
    return [*pairs, ("Separation", "yes") if record.facts.get("separated") else ("Converged", "NO")]


def _rows(record: FitRecord) -> Pairs:
    counts = [
        ("Rows dropped, missing", record.n_missing),
        ("Rows dropped, weight 0", record.n_weightless),
        ("Imputations", record.facts.get("imputations")),
        ("Events", record.facts.get("n_events")),
        ("Competing events", record.facts.get("n_competing")),
        ("Cases", record.facts.get("n_cases")),
        ("Matched sets", record.facts.get("n_sets")),
        ("Strata", record.facts["n_strata"] if record.facts.get("n_strata", 1) > 1 else 0),
        ("Clusters", record.n_clusters),
        ("Clusters, second way", record.facts.get("n_crossed")),
    ]
    return [
        ("Observations", count(record.nobs)),
        *((label, count(value)) for label, value in counts if value),
        ("Columns selected", f"{size(record):,} of {record.n_candidates:,}"),
    ]


def _quality(record: FitRecord) -> Pairs:
    shrunk = [("Effective df", f"{record.size:.2f}")] * (
        abs(record.size - len(record.kept) - len(record.facts.get("thresholds", ()))) > 1e-9
    )
    criteria = [(record.llf_name, record.llf), ("AIC", record.aic), ("BIC", record.bic)]
    return [*shrunk, *((name, statistic(value)) for name, value in criteria), *record.describe()[1]]


def _dropped(record: FitRecord) -> list[str]:
    dropped = np.setdiff1d(np.arange(len(record.params)), record.kept)[:: record.labels.width]
    if not (total := len(dropped)):
        return []
    listed = ", ".join(map(record.labels.column, dropped[:_MOST_DROPPED].tolist()))
    more = f" and {total - _MOST_DROPPED:,} more" if total > _MOST_DROPPED else ""
    return [f"Dropped ({total:,}): {listed}{more}."]
