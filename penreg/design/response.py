"""Encode the response, and check survival times."""

from typing import Any

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.rows import check_finite, refuse
from penreg.design.tables import text
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import Labels, Value, as_numbers, interpret


def encode(
    value: Value, name: str, selection: Selection, survival: bool, code: str | None = None
) -> tuple[Array, list[Any] | None]:
    """Return the response as new floats, with its levels if it has any.

    `code` spells the response inside a formula, for advice; arrays have none.
    """
    what = f"The {'survival time' if survival else 'response'} {name!r}"
    if isinstance(value, Labels):
        if survival and value.kind == "bool":
            raise ValueError(f"{what} is True/False. The time comes first: Surv(time, event).")
        value = as_numbers(value, what) if survival else interpret(value, what, may_be_factor=False)
    if isinstance(value, Labels):
        return _two_levels(value, what, code)
    if value.ndim == 2 and (survival or value.shape[1] != 2):
        other = "with the events in status=" if survival else "or two for successes and failures"
        raise ValueError(f"{what} has {value.shape[1]} columns. Give one, {other}.")
    check_finite(what, value, selection)
    return np.array(value, order="C"), None


def _two_levels(labels: Labels, what: str, code: str | None) -> tuple[Array, list[Any]]:
    if len(labels.levels) != 2:
        labels = labels.used()
    if labels.kind == "text":
        labels = labels.sorted(text.fold)  # Plain sorting would make "no" the success over "Yes".
    levels = labels.levels
    if len(levels) == 1:
        raise ValueError(f"{what} is constant: every row used has {listing(levels)}.")
    if len(levels) > 2 or text.fold(levels[0]) == text.fold(levels[1]):
        shown = [s for s in labels.spellings if text.strip(str(s)) in levels] or levels
        remedy = "Merge the spellings of one level, as with .str.strip().str.lower()."
        if len(set(map(text.fold, levels))) == len(levels):
            remedy = (
                "There are no multinomial or ordinal models. To fit one class against the rest, "
                f"make the response {_indicator(code, levels[-1])}."
            )
        raise ValueError(
            f"{what} must be numeric or have two distinct levels, but has {listing(shown, 10)}. "
            + remedy
        )
    return labels.codes.astype(float), levels


def _indicator(code: str | None, level: Any) -> str:
    if code is None:  # A plain == would turn a gap into False.
        return f"pandas.Series(endog).map(lambda v: v == {level!r}, na_action='ignore')"
    return f"I({code} == {level!r})"


def check_not_event(value: Value, name: str, code: str | None = None, right: str = "") -> None:
    """Refuse an event indicator in the place of the time, as R's clogit takes it.

    For a model with no status. `code` and `right` are the two sides of its formula, if it has one.
    """
    event = code or "endog"
    if isinstance(value, Labels):
        levels = value.used().levels
        if len(levels) != 2:
            return
        if all(isinstance(v, str) and not text.is_number(v) for v in levels):
            likely = next((v for v in levels if text.fold(v) == "case"), max(levels, key=text.fold))
            event += f" == {likely!r}"
        elif value.kind != "bool" and {str(v).removesuffix(".0") for v in levels} != {"0", "1"}:
            return
        elif value.kind != "bool":
            event += f" == {max(levels, key=str)!r}"
    elif value.ndim != 1 or not np.array_equal(np.unique(value), [0, 1]):
        return
    else:
        levels = [0, 1]
    if code is None:
        timed = "pass the times as endog and the events as status="
        matched = f"PenalizedCoxPH(numpy.ones(len(endog)), exog, status={event}, strata=sets)"
    else:
        timed = f"write Surv(time, {event}) with your column of times"
        matched = f"Surv(np.ones(len({code})), {event}) ~ {right}"
    raise ValueError(
        f"The survival time {name!r} has only the values {listing(levels)}, so it looks like the "
        f"event, and no event is given. For follow-up data, {timed}. For matched sets as strata "
        f"(conditional logistic regression), give all rows one time: {matched}"
    )


def check_survival(time: Array, rows: dict[str, Array], selection: Selection) -> None:
    """Check times and event codes, and add a status of all events to `rows` if it has none."""
    remedy = "Correct or drop those rows, or measure time from an earlier origin"
    refuse(time < 0, time, selection, "The survival time must not be negative", remedy)
    if "entry" in rows:
        entry = rows["entry"]
        refuse(entry < 0, entry, selection, "The start time must not be negative", remedy)
        if (late := entry >= time).any():
            raise ValueError(
                f"Each start time must be before its stop time, but start >= stop in "
                f"{selection.show(late)} (the first has start {entry[late][0]:g} and stop "
                f"{time[late][0]:g}). Correct or drop those rows; the order is "
                "Surv(start, stop, event)."
            )
    status = rows.setdefault("status", np.ones(len(time)))
    if ((status != 0) & (status != 1)).any():
        codes = np.unique(status).tolist()
        remedy = f"Say which code is the event, as in Surv(time, status == {codes[-1]:g})."
        if len(codes) > 10:
            remedy = "Check the order: Surv(time, event) or Surv(start, stop, event)."
        raise ValueError(
            f"The event status must be 0/1 or True/False, but has the codes {listing(codes)}. "
            + remedy
        )
    if not status.any():
        raise ValueError(
            f"There are no events: the status is 0 or False in all {len(status):,} rows used. "
            "Code events as 1 or True, and censored rows as 0 or False."
        )
