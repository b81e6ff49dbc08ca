"""Penalized Cox regression."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from penreg._messages import choose
from penreg._public import Data, Missing, PerRow
from penreg._typing import Array
from penreg.design import Design, stored
from penreg.fitting.options import FitOptions
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.models.arguments import sampling_weights
from penreg.models.base import PenalizedModel
from penreg.results.records import CoxRecord
from penreg.results.survival import CoxResults


class PenalizedCoxPH(PenalizedModel[CoxResults]):
    """Cox's proportional hazards model with variable selection by penalized likelihood.

    Formulas are ``Surv(time, event) ~ ...`` or ``Surv(start, stop, event) ~ ...``, and
    may have ``strata(x)`` on the right. There is no intercept.

    Parameters
    ----------
    endog : array_like
        The time of the event or of censoring.
    exog : array_like or sparse array
        The columns.
    status : array_like, optional
        1 or True for an event, 0 or False for censoring. By default all are events.
    entry : array_like, optional
        The start time: a row is at risk on (entry, time].
    strata : array_like, optional
        Labels of groups with a baseline hazard of their own.
    offset : array_like, optional
        Added to the linear predictor.
    weights : array_like, optional
        Sampling weights. They are rescaled to mean 1.
    cluster : array_like, optional
        Labels of rows that belong together, for folds, the bootstrap and the sandwich.
    ties : {"efron", "breslow"}
        The rule for events at one time.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    freq_weights : array_like, optional
        How many subjects each row stands for: the fit is that of the rows repeated.
    """

    _record_class, _results_class = CoxRecord, CoxResults
    _row_arguments = ("status", "entry", "strata", "offset", "weights", "cluster", "freq_weights")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        status: PerRow = None,
        entry: PerRow = None,
        strata: PerRow = None,
        offset: PerRow = None,
        weights: PerRow = None,
        cluster: PerRow = None,
        ties: Literal["efron", "breslow"] = "efron",
        missing: Missing = "drop",
        freq_weights: PerRow = None,
    ) -> None:
        values = (status, entry, strata, offset, weights, cluster, freq_weights)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, ties=ties, **rows)

    def _configure(
        self, design: Design, ties: str = "efron"
    ) -> tuple[Design, Loss, dict[str, Any]]:
        self.ties, rows = choose("ties", ties, ("efron", "breslow")), design.rows
        time, entry = _merge_rounding(design.response, rows.get("entry"))
        if entry is not None and (entry >= time).any():
            raise ValueError(
                "The start equals the stop, up to rounding, in "
                f"{design.show(entry >= time)}. Drop those rows."
            )
        counts = rows.get("freq_weights", np.ones(len(time)))
        continued = None if entry is None else _continued(design, time, entry, counts)
        sampling = sampling_weights(
            design, counts if continued is None else counts * (1 - continued)
        )
        loss = CoxLoss(
            y=rows["status"],
            weights=counts if sampling is None else counts * sampling,
            counts=rows.get("freq_weights"),
            sampling=sampling,
            continued=continued,
            offset=rows.get("offset"),
            time=time,
            entry=entry,
            strata=rows.get("strata"),
            efron=self.ties == "efron",
        )
        return design, loss, {"ties": self.ties}

    @property
    def endog(self) -> Array:
        """The times of the rows used."""
        return self._data.design.response

    @property
    def status(self) -> Array:
        """The event indicator of the rows used."""
        return self._data.loss.y

    def _read(self, given: dict[str, Any]) -> FitOptions:
        options = super()._read(given)
        if options.scale is not None:
            raise ValueError("A Cox model has no dispersion. Leave scale out.")
        if options.cov_type == "HC3":
            raise ValueError(
                'HC3 needs leverages, which a Cox model lacks. Use cov_type="sandwich".'
            )
        return options


def _continued(design: Design, time: Array, entry: Array, counts: Array) -> Array | None:
    """Return the share of each row that goes on in a row with the same values; None if none does.

    Such pieces have the likelihood of one whole row, so tuning must see them as one.
    """
    n, rows = len(time), design.rows
    open_ended = (rows["status"] == 0) & np.isin(time, entry)
    if not open_ended.any():
        return None
    extras = [rows[name] for name in ("offset", "weights", "strata") if name in rows]
    mark = stored.row_marks(design.exog, extras)
    joints = pd.util.hash_array(np.tile(mark, 2)) + (np.r_[time, entry] + 0.0).view(np.uint64)
    codes, distinct = pd.factorize(joints)
    ending = np.bincount(codes[:n], counts * open_ended, len(distinct))[codes[:n]]
    starting = np.bincount(codes[n:], counts, len(distinct))[codes[:n]]
    share = open_ended * np.minimum(starting, ending) / np.maximum(ending, 1e-300)
    return share if share.any() else None


def _merge_rounding(time: Array, entry: Array | None) -> tuple[Array, Array | None]:
    """Make times equal that differ by rounding alone, such as 0.1 + 0.2 and 0.3."""
    both = time if entry is None else np.concatenate([time, entry])
    ordered = np.sort(both)
    gaps = np.diff(ordered)
    apart = gaps > 1e-13 * ordered[1:]
    if not gaps[~apart].any():
        return time, entry
    distinct = ordered[np.append(True, apart)]
    both = distinct[np.searchsorted(distinct, both, "right") - 1]
    return both[: len(time)], None if entry is None else both[len(time) :]
