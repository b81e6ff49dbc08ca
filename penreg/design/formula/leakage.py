"""Notice a response that also stands on the right side of its formula."""

import re
from textwrap import shorten

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.formula.specification import Specification
from penreg.exceptions import DataWarning, warn

# A lag reads the response of other rows, as an autoregression means to.
_LAG = re.compile(r"\b(shift|lag)\(")


def check_sides(spec: Specification, response: Array, rows: dict[str, Array]) -> None:
    """Warn if the right side reads every column of some part of the response.

    Sharing only some is ordinary, as in ``I(after - before) ~ before``. So is a start time on the
    right, which is known before the row is at risk.
    """
    right = [spec.expressions[key] for key in spec.keys if key in spec.expressions]
    right += [e for name in ("offset", "strata") for e in spec.per_row.get(name, [])]
    right = [e for e in right if e.bare or not _LAG.search(e.code)]
    read = {column for expression in right for column in expression.columns}
    starts = {column for e in spec.per_row.get("entry", []) for column in e.columns}
    for part in (*spec.response, *spec.per_row.get("status", spec.per_row.get("event", []))):
        own = set(part.columns) - starts
        if not own or not own <= read:
            continue
        remedy = "Leave it out of the right side."
        if "status" in rows and part is spec.response[0]:
            if "entry" in rows and _cut_at_events(rows["entry"], response, rows["status"]):
                continue
            remedy += (
                " For an effect that changes with time, cut the follow-up into "
                "Surv(start, stop, event) rows, and let the term use start."
            )
        terms = list(
            dict.fromkeys(shorten(e.code, 60) for e in right if own.intersection(e.columns))
        )
        warn(
            f"The response is on both sides of the formula: {listing(sorted(own))} also enters "
            f"through {listing(terms)}. It then predicts itself, so the estimates and tests are "
            f"spurious. {remedy}",
            DataWarning,
        )
        return


def _cut_at_events(start: Array, stop: Array, status: Array) -> bool:
    """Tell whether no event falls inside a row, so that all rows at risk share their stop time."""
    events = np.unique(stop[status == 1])
    return bool((np.searchsorted(events, start, "right") == np.searchsorted(events, stop)).all())
