"""Encode the response, and check survival times."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.rows import COMPETING, check_finite, finish, refuse
from penreg.design.tables import text
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import Labels, Value, as_labels, as_numbers, interpret, recode

_MOST_CLASSES = 20  # beyond this, so many in few rows are a mistake


class Reading(NamedTuple):
    """How a model reads its response."""

    kind: Literal["numbers", "classes", "ordered", "matched", "survival"] = "numbers"
    #: Of competing risks: the status of the cause of interest, and that of censoring.
    causes: tuple[Any, Any] | None = None

    @property
    def is_survival(self) -> bool:
        """Whether the response is a time to an event."""
        return self.kind == "survival"

    @property
    def has_intercept(self) -> bool:
        """Whether a constant has an effect of its own."""
        return self.kind in ("numbers", "classes")


class Response(NamedTuple):
    """A response as numbers, with the per-row values that go with it."""

    values: Array
    levels: list[Any] | None
    #: What is coded 1, in words.
    success: str | None
    rows: dict[str, Array]
    strata: list[Any]


def read(
    value: Value,
    name: str,
    parts: Mapping[str, list[Value]],
    selection: Selection,
    reading: Reading,
    code: str | None = None,
    right: str = "",
) -> Response:
    """Check the response and the sources of each per-row value, on the rows that are kept.

    `code` and `right` are the two sides of the formula, for advice; arrays have none.
    """
    parts = dict(parts)
    if reading.causes:
        parts["status"] = [_causes(parts.pop("event", None), *reading.causes)]
    if reading.is_survival and "status" not in parts:
        _check_not_event(value, name, code, right)
    levels: list[Any] | None
    if reading.kind in ("classes", "ordered"):
        y, levels = _classes(value, f"The response {name!r}", selection, reading.kind == "ordered")
    else:
        y, levels = _encode(value, name, selection, reading.is_survival, code)
    rows, strata = finish(parts, selection)
    if reading.is_survival:
        _check_survival(y, rows, selection, 2 if reading.causes else 1)
    return Response(y, levels, str(levels[1]) if levels else None, rows, strata)


def _classes(
    value: Value, what: str, selection: Selection, ordered: bool
) -> tuple[Array, list[Any]]:
    """Return the codes of the classes that occur, and their labels."""
    if not isinstance(value, Labels):
        if value.ndim == 2:
            raise ValueError(
                f"{what} has {value.shape[1]} columns. Give one column of classes; for counts, "
                "melt them to one row a class, and pass freq_weights=."
            )
        check_finite(what, value, selection)
        remedy = "Give classes as labels or whole numbers; for measurements use PenalizedGLM"
        refuse(value % 1 != 0, value, selection, f"{what} must hold classes", remedy)
        value = as_labels(value, what)
    elif value.kind == "text" and all(map(text.is_number, value.used().levels)):
        return _classes(as_numbers(value, what), what, selection, ordered)
    elif ordered and not value.ordered:
        levels = value.used().levels
        unsorted = any(isinstance(level, str) for level in levels) or levels != sorted(levels)
        if len(levels) > 2 and unsorted:
            raise ValueError(
                f"{what} has the levels {listing(levels, 10)}, but no order. Give it one, with "
                "pandas.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
            )
    value = value.used()
    if len(value.levels) <= 2:
        return _two_levels(value, what, None)
    text.check_levels(what, value.levels)
    if len(value.levels) > max(len(value) / 3, _MOST_CLASSES) and not ordered:
        raise ValueError(
            f"{what} has {len(value.levels):,} classes in {len(value):,} rows. Merge the rare "
            "ones; for a number use PenalizedGLM or PenalizedOrderedModel."
        )
    return value.codes.astype(float), value.levels


def cause_codes(status: Labels, cause: Any, censored: Any) -> Array:
    """Return 0 for censoring, 1 for the cause of interest, 2 for any other, and NaN for a gap."""
    codes = recode(status, [censored, cause])[0]
    return np.where(status.codes < 0, np.nan, np.where(codes < 0, 2.0, codes))


def _causes(sources: Any, cause: Any, censored: Any) -> Array:
    if sources is None:
        raise ValueError(
            "Competing risks need a status. Write Surv(time, status), or pass status=."
        )
    status = sources[0]
    codes, levels = cause_codes(status, cause, censored), status.used().levels
    if not (codes == 1).any():
        raise ValueError(
            f"No row has the status {cause!r}; there are {listing(levels, 10)}. Name the event "
            "of interest in cause=."
        )
    named = any(isinstance(level, str) for level in levels)
    if codes.all() and named and censored is not None and censored not in status.levels:
        raise ValueError(
            f"No row has the status {censored!r}; there are {listing(levels, 10)}. Name the "
            "status of censored rows in censored=, or pass None if there are none."
        )
    if len(levels) > max(len(codes) / 3, _MOST_CLASSES):
        raise ValueError(
            f"The status has {len(levels):,} values. Check the order: Surv(time, status)."
        )
    return codes


def _encode(
    value: Value, name: str, selection: Selection, survival: bool, code: str | None = None
) -> tuple[Array, list[Any] | None]:
    """Return the response as new floats, with its levels if it has any."""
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
                "For classes use PenalizedMNLogit, or PenalizedOrderedModel if they have an order. "
                "To fit one class against the rest, "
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


def _check_not_event(value: Value, name: str, code: str | None = None, right: str = "") -> None:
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
        matched = f"PenalizedConditionalLogit({event}, exog, groups=sets)"
    else:
        timed = f"write Surv(time, {event}) with your column of times"
        matched = (
            f"PenalizedConditionalLogit, with {event if event == code else f'I({event})'} ~ {right}"
        )
    raise ValueError(
        f"The survival time {name!r} has only the values {listing(levels)}, so it looks like the "
        f"event, and no event is given. For follow-up data, {timed}. For matched sets, use "
        f"{matched}"
    )


def _check_survival(time: Array, rows: dict[str, Array], selection: Selection, top: int) -> None:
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
    if not np.isin(status, range(top + 1)).all():
        codes = np.unique(status).tolist()
        remedy = f"Say which code is the event, as in Surv(time, status == {codes[-1]:g})."
        remedy += COMPETING * (len(codes) > 2)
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
