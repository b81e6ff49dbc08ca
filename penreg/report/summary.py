"""What the summaries of a fit and of a bootstrap say."""

import math
from typing import TYPE_CHECKING

import numpy as np

from penreg._typing import Array
from penreg.report.markup import count, number, statistic
from penreg.report.record import FitRecord
from penreg.report.tables import FactTable, NumberTable, Summary
from penreg.results.estimates import (
    Estimates,
    critical_value,
    standard_errors,
    two_sided,
    use_ratios,
)

if TYPE_CHECKING:
    from penreg.results.bootstrap import Bootstrap

Pairs = list[tuple[str, str]]

#: A table of more than `MOST_ROWS` rows is cut to `FEW_ROWS`, which somebody can still read.
MOST_ROWS, FEW_ROWS = 500, 50
_MOST_DROPPED = 20
_TITLES = {"glm": "generalized linear model", "cox": "Cox model", "rlm": "robust linear model"}
_RATIOS = {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}
_SELECTION = (
    "The standard errors take the selected model as given, which makes p-values too small. "
    "bootstrap() gives errors that include the selection."
)


def of_fit(results: Estimates, exp: bool | None, alpha: float) -> Summary:
    """Return the summary of a fit."""
    record = results._record
    ratios, quantile = use_ratios(record, exp), critical_value(alpha, results._df)
    errors = standard_errors(record)
    shown, notes = strongest(record, record.kept, MOST_ROWS, FEW_ROWS), []
    if len(shown) < len(record.kept):
        notes.append(
            f"Shown are {len(shown)} of the {len(record.kept):,} kept coefficients, those largest "
            "against their standard errors. summary_frame() has them all."
        )
    coef, error = record.params[shown], errors[shown]
    with np.errstate(all="ignore"):
        z, bounds = coef / error, [coef - quantile * error, coef + quantile * error]
        ends = np.exp([coef, *bounds]) if ratios else np.array(bounds)
    rows = [
        [record.labels.names[j], number(b), number(se), _z(t), _p(p), *map(number, rest)]
        for j, b, se, t, p, *rest in zip(
            shown, *np.array([coef, error, z, two_sided(z, results._df), *ends]).tolist(),
            strict=True,
        )
    ]  # fmt: skip
    ratio = [ratio_name(record)] if ratios else []
    test = "t" if results.use_t else "z"
    header = ["coef", "std err", test, f"P>|{test}|", *ratio, *_interval(alpha)]
    notes += [*_dropped(record), *_about_response(record), *record.notes]
    if ratios:
        notes.append(f"The intervals are those of the {ratio[0]}, exp(coef).")
    if results.use_t:
        notes.append(f"Tests and intervals use t with {results._df:.6g} degrees of freedom.")
    if involves_selection(record):
        notes.append(_SELECTION)
    head = FactTable(
        f"Penalized {_TITLES[record.kind]}",
        _model(record) + _method(record),
        _rows(record) + _quality(record),
    )
    return Summary([head, NumberTable(header, rows)], notes)


def of_bootstrap(bootstrap: "Bootstrap", alpha: float) -> Summary:
    """Return the summary of a bootstrap."""
    record, frequency = bootstrap._record, bootstrap._frequency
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
    names, values = record.labels.names, bootstrap.summary_frame(alpha).to_numpy()[shown].tolist()
    rows = [
        [names[j], number(coef), number(error) if kept else "", *map(number, rest), _share(share)]
        for j, kept, (coef, error, *rest, share) in zip(
            shown, np.isin(shown, record.kept), values, strict=True
        )
    ]
    header = ["coef", "std err", "boot err", *_interval(alpha), "selected"]
    if bootstrap.failures:
        causes = "; ".join(f"{n:,} from {why.rstrip('.')}" for why, n in bootstrap.failures.items())
        notes.append(
            f"Failed replicates: {causes}. The table uses the other "
            f"{bootstrap.reps - bootstrap.n_failed:,}, so its intervals may be too narrow."
        )
    notes += bootstrap._doubts()
    notes.append(
        f"std err is the fit's own ({record.cov_type}), which takes the selected model as given. "
        "boot err and the percentile intervals count a dropped coefficient as 0."
    )
    if bootstrap.kind != "pairs" and involves_selection(record):
        notes.append(
            "Responses were drawn from the fitted model, so a dropped column seldom returns. "
            'For selection frequencies, use kind="pairs".'
        )
    right = [
        ("Resampling", bootstrap.kind),
        ("Replicates", f"{bootstrap.reps:,}"),
        ("Failed", f"{bootstrap.n_failed:,}"),
        ("Tuning", "repeated" if bootstrap.retune else "held"),
        *_rows(record),
    ]
    title = f"Bootstrap of a penalized {_TITLES[record.kind]}"
    head = FactTable(title, _model(record) + _method(record), right)
    return Summary(
        [head, NumberTable(header, rows)], notes + _about_response(record) + record.notes
    )


def strongest(record: FitRecord, columns: Array, most: int, few: int) -> Array:
    """Return `columns`; of more than `most`, the `few` with the largest z values, in order."""
    if len(columns) <= most:
        return columns
    size = np.abs(record.params[columns])
    with np.errstate(all="ignore"):
        z = np.nan_to_num(size / standard_errors(record)[columns])
    return np.sort(columns[np.lexsort((-size, -z))[:few]])


def involves_selection(record: FitRecord) -> bool:
    """Whether the data had a say in the model: anything but a plain fit at lam=0."""
    screened = any(note.startswith("Screening") for note in record.notes)
    return record.selector != "none" or record.tuned_by is not None or screened


def ratio_name(record: FitRecord) -> str:
    """Name what exp(coef) is."""
    if record.kind == "cox":
        return "hazard ratio"
    link, family = record.facts["link"], record.facts["family"].lower()
    if link == "log" and not family.endswith(("poisson", "negative binomial")):
        return "risk ratio" if family.endswith("binomial") else "mean ratio"
    return _RATIOS[link]


def model_name(record: FitRecord) -> str:
    """Name the likelihood or loss."""
    facts = record.facts
    if record.kind == "glm":
        return facts["family"]
    if record.kind == "cox":
        return f"Cox, {facts['ties'].capitalize()} ties"
    return facts["norm"] + ("" if facts["tuning"] is None else f", t = {facts['tuning']:g}")


def size(record: FitRecord) -> int:
    """Count the selected columns, without the intercept."""
    return int(np.count_nonzero(record.kept != record.labels.intercept))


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
    facts, pairs = record.facts, [("Response", record.response_name)]
    if record.kind == "cox":
        return [*pairs, ("Ties", facts["ties"].capitalize())]
    if record.kind == "rlm":
        return [*pairs, ("Loss", model_name(record))]
    pairs += [("Family", facts["family"] + " (inferred)" * facts["inferred"])]
    if facts["shape"] is not None:
        name = "Variance power" if facts["family"] == "Tweedie" else "Alpha"
        pairs.append((name, f"{facts['shape']:.4g}"))
    return [*pairs, ("Link", facts["link"])]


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
        ("Events", record.facts.get("n_events")),
        ("Strata", record.facts["n_strata"] if record.facts.get("n_strata", 1) > 1 else 0),
        ("Clusters", record.n_clusters),
    ]
    candidates = len(record.params) - (record.labels.intercept is not None)
    return [
        ("Observations", count(record.nobs)),
        *((label, count(value)) for label, value in counts if value),
        ("Columns selected", f"{size(record):,} of {candidates:,}"),
    ]


def _quality(record: FitRecord) -> Pairs:
    facts, label = record.facts, "Log-likelihood"
    if record.kind == "cox":
        label, own = "Partial log-likelihood", [("Concordance", statistic(facts["concordance"]))]
    elif record.kind == "rlm":
        label, own = "Pseudo log-likelihood", [("Robust scale", number(facts["scale"]))]
    else:
        own = [("Deviance", number(facts["deviance"], 3))]
        own += [("Dispersion", number(record.dispersion))] * (record.dispersion != 1)
    shrunk = [("Effective df", f"{record.size:.2f}")] * (abs(record.size - len(record.kept)) > 1e-9)
    criteria = [(label, record.llf), ("AIC", record.aic), ("BIC", record.bic)]
    return [*shrunk, *((name, statistic(value)) for name, value in criteria), *own]


def _dropped(record: FitRecord) -> list[str]:
    names, total = record.labels.names, len(record.params) - len(record.kept)
    if not total:
        return []
    mask = np.ones(len(names), bool)
    mask[record.kept] = False
    listed = ", ".join(names[j] for j in np.flatnonzero(mask)[:_MOST_DROPPED])
    more = f" and {total - _MOST_DROPPED:,} more" if total > _MOST_DROPPED else ""
    return [f"Dropped ({total:,}): {listed}{more}."]


def _about_response(record: FitRecord) -> list[str]:
    facts, said = record.facts, []
    if facts.get("inferred"):
        said.append("The family was inferred; family= sets it.")
    if facts.get("success") is not None:
        said.append(f"Success is {record.response_name} = {facts['success']}.")
    return [" ".join(said)] if said else []
