"""Per-row arguments, and the one mask that drops a row from everything."""

from ast import literal_eval
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from penreg._messages import choose, listing
from penreg._typing import Array
from penreg.design.tables import text
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import Labels, Value, as_labels, as_numbers, is_missing, read

WEIGHTS = ("freq_weights", "var_weights", "weights")
# The event is the status of competing risks, whose codes are labels.
LABELS = ("cluster", "cluster2", "strata", "event")
COMPETING = (
    " The others then count as censoring, which gives that cause's hazard. For its risk among "
    "competing events, use PenalizedFineGray."
)
# Starts the description of a mask that stands for many columns.
POOLED = "The group of further columns"
_NAMES = ("offset", "exposure", *WEIGHTS, "entry", "status", *LABELS)


def given(rows: Mapping[str, Any]) -> dict[str, Any]:
    """Return the per-row arguments that were given."""
    found = {choose("per-row argument", k, _NAMES): v for k, v in rows.items() if v is not None}
    if "cluster" in found:
        found.update(zip(LABELS, cluster_ways(found["cluster"]), strict=False))
    return found


def cluster_ways(labels: Any) -> list[Any]:
    """Split two names, two vectors or two columns into the two ways of clustering."""
    ways = [labels]
    if len(getattr(labels, "shape", ())) == 2 and labels.shape[1] > 1:
        is_pandas = hasattr(labels, "iloc")
        ways = [c for _, c in labels.items()] if is_pandas else list(np.asarray(labels).T)
    elif isinstance(labels, list | tuple) and len(labels) <= 2:
        named = all(isinstance(way, str) or hasattr(way, "__len__") for way in labels)
        ways = list(labels) if labels and named else ways
    if len(ways) > 2:
        raise ValueError(f"Clusters can be crossed in two ways, not {len(ways)}. Keep two columns.")
    return ways


def read_argument(name: str, values: Any, what: str | None = None) -> Value:
    """Read one aligned per-row argument as the numbers or labels that it must be."""
    what = what or name
    if getattr(values, "ndim", 1) == 2:
        if values.shape[1] != 1:
            raise ValueError(f"{what} must be one column, but has shape {values.shape}.")
        values = values[:, 0] if isinstance(values, np.ndarray) else values.iloc[:, 0]
    if name in LABELS:
        return as_labels(values, what)
    value = read(values, what)
    if name == "status" and isinstance(value, Labels):
        words = [v for v in value.used().levels if isinstance(v, str) and not text.is_number(v)]
        if words and len(value.levels) <= 2 * len(words) - 1:
            raise ValueError(
                f"The event status must be 0/1 or True/False, but has {listing(value.levels)}. "
                f"Say which value is the event, as in Surv(time, status == {words[-1]!r})."
                + COMPETING
                * (len(value.used().levels) > 2)
            )
    return as_numbers(value, what)


def weightless(values: Mapping[str, Any], selection: Selection) -> Array:
    """Check the weights among `values`, and mark the rows that have weight 0."""
    zero = np.zeros(len(selection), dtype=bool)
    for name in WEIGHTS:
        if name in values:
            weights = values[name]
            refuse(weights < 0, weights, selection, f"{name} must not be negative", "Correct them")
            zero |= weights == 0
    if zero.all() and len(zero):
        raise ValueError("Every row has weight 0, so there is nothing to fit.")
    return zero


def refuse(bad: Array, values: Array, selection: Selection, rule: str, remedy: str) -> None:
    """Raise if any row is marked, showing the values and the rows."""
    if bad.any():
        found = listing(np.unique(values[bad]).tolist())
        raise ValueError(f"{rule}, but has {found} in {selection.show(bad)}. {remedy}.")


def check_finite(what: str, values: Array, selection: Selection, *, gaps: bool = False) -> None:
    """Raise if a value is infinite, or NaN unless `gaps` are allowed."""
    bad = np.isinf(values) if gaps else ~np.isfinite(values)
    if bad.any():
        rows = bad if bad.ndim == 1 else np.asarray(bad.any(axis=1))
        raise ValueError(
            f"{what} is not finite: it has {listing(np.unique(values[bad]).tolist())} in "
            f"{selection.show(rows)}. Correct or drop those rows; for a logarithm, root or ratio, "
            "look for zeros and negative values."
        )


def check_argument(name: str, values: Array, selection: Selection, *, gaps: bool = False) -> None:
    """Check the range of a numeric per-row argument."""
    check_finite(name, values, selection, gaps=gaps)
    if name == "exposure":
        remedy = "Drop those rows, and pass the exposure itself, not its logarithm"
        refuse(values <= 0, values, selection, "exposure must be positive", remedy)


def complete_rows(gaps: Mapping[str, Array], selection: Selection, missing: str) -> Array:
    """Combine the gaps of every source, each under its description, into the mask of rows kept."""
    if len(selection) == 0:
        raise ValueError("The data have no rows to fit. Check the data and any subset.")
    gaps = {what: mask for what, mask in gaps.items() if mask.any()}
    keep = np.ones(len(selection), dtype=bool)
    if not gaps:
        return keep
    for mask in gaps.values():
        keep &= ~mask
    if empty := [what for what, mask in gaps.items() if mask.all() and POOLED not in what]:
        others = f" (so are {len(empty) - 1:,} more)" if len(empty) > 1 else ""
        raise ValueError(
            f"{empty[0]} is empty: it is missing in every row{others}. Drop it from the data, as "
            "with .dropna(axis=1, how='all'), or leave it out of the model."
        )
    if missing == "drop" and keep.any():
        return keep
    worst = sorted(gaps, key=lambda what: -gaps[what].sum())[:5]
    counts = "; ".join(f"{what} lacks {gaps[what].sum():,}" for what in worst)
    if missing == "drop":
        raise ValueError(
            f"No row is complete. {counts}. Impute the missing values, or leave out the columns "
            "with the most."
        )
    raise ValueError(
        f"Values are missing in {selection.show(~keep)}. {counts}. "
        "Fill them in, or pass missing='drop'."
    )


def count_gaps(gaps: Mapping[str, Array]) -> dict[str, int]:
    """Count the gaps that `complete_rows` was given, under short names."""
    counts = {}
    for what, mask in gaps.items():
        if count := int(np.count_nonzero(mask)):
            name = literal_eval(what[7:]) if what.startswith("Column ") else what
            counts[name.removeprefix("The term ").replace("The ", "the ", name == what)] = count
    return counts


def combine(parts: Sequence[Labels]) -> Labels:
    """Cross several columns of labels into one, with sorted levels that all occur."""
    parts = [part.used().sorted() for part in parts]
    if len(parts) == 1:
        return parts[0]
    present = ~np.any([is_missing(part) for part in parts], axis=0)
    stacked = np.column_stack([part.codes for part in parts])[present]
    combinations, inverse = np.unique(stacked, axis=0, return_inverse=True)
    codes = np.full(len(present), -1, dtype=np.int64)
    codes[present] = inverse.ravel()
    levels = [
        ", ".join(str(part.levels[code]) for part, code in zip(parts, row, strict=True))
        for row in combinations.tolist()
    ]
    return Labels(codes, levels, "declared")


def finish(
    parts: Mapping[str, Sequence[Any]], selection: Selection
) -> tuple[dict[str, Array], list[Any]]:
    """Merge the sources of each argument on the kept rows; also return the strata's labels."""
    rows: dict[str, Array] = {}
    strata: list[Any] = []
    for name, sources in parts.items():
        if name in LABELS:
            labels = combine(sources)
            rows[name] = labels.codes
            if name == "strata":
                strata = labels.levels
                for source in sources:
                    text.check_levels("strata", source.used().levels)
        else:
            rows[name] = np.sum(sources, axis=0)  # Always a copy, even of one source.
            check_argument(name, rows[name], selection)
    return rows, strata
