"""Penalized Cox regression."""

from typing import Any, cast

import numpy as np
import pandas as pd

from penreg._messages import choose
from penreg._typing import Array
from penreg.design import Design
from penreg.fitting.procedure import FitOptions
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.models.base import PenalizedModel
from penreg.results.source import Source
from penreg.results.survival import CoxResults
from penreg.solvers.problem import PenalizedProblem


class PenalizedCoxPH(PenalizedModel):
    """Cox's proportional hazards model with variable selection by penalized likelihood.

    Formulas are ``Surv(time, event) ~ ...`` or ``Surv(start, stop, event) ~ ...``, and
    may have ``strata(x)`` on the right. There is no intercept.

    Parameters
    ----------
    endog : array_like
        The time of the event or of censoring.
    exog : array_like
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

    _kind = "cox"
    _results_class = CoxResults
    _row_arguments = ("status", "entry", "strata", "offset", "weights", "cluster", "freq_weights")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        ties: str = "efron",
        missing: str = "drop",
        freq_weights: Any = None,
    ) -> None:
        values = (status, entry, strata, offset, weights, cluster, freq_weights)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, ties=ties, **rows)

    def _configure(self, ties: str = "efron") -> Loss:
        self.ties = choose("ties", ties, ("efron", "breslow"))
        rows, (time, entry) = (
            self._design.rows,
            _merge_rounding(self._design.response, self._design.rows.get("entry")),
        )
        if entry is not None and (entry >= time).any():
            raise ValueError(
                "The start equals the stop, up to rounding, in "
                f"{self._design.show(entry >= time)}. Drop those rows."
            )
        counts = rows.get("freq_weights", np.ones(len(time)))
        continued = None if entry is None else _continued(self._design, time, entry, counts)
        sampling = self._sampling(counts if continued is None else counts * (1 - continued))
        return CoxLoss(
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

    @property
    def endog(self) -> Array:
        """The times of the rows used."""
        return self._design.response

    @property
    def status(self) -> Array:
        """The event indicator of the rows used."""
        return self._loss.y

    def _check_scale(self, scale: float | str | None) -> None:
        if scale is not None:
            raise ValueError("A Cox model has no dispersion. Leave scale out.")

    def _source(self, recipe: FitOptions, cov_type: Any, cov_kwds: Any, use_t: Any) -> Source:
        source = super()._source(recipe, cov_type, cov_kwds, use_t)
        if source.cov_type == "HC3":
            raise ValueError(
                'HC3 needs leverages, which a Cox model lacks. Use cov_type="sandwich".'
            )
        return source

    def _options(self) -> dict[str, Any]:
        return {"ties": self.ties}

    def _notes(self, clustered: bool) -> list[str]:
        notes = []
        if self._loss.y.all():
            notes.append(
                "No row is censored: all rows count as events. If some are not, write "
                "Surv(time, event), or pass status=."
            )
        if "entry" in self._design.rows and not clustered:
            notes.append(
                "Start-stop rows are taken as independent. If a subject has several, pass "
                "cluster= for the sandwich, the folds and the bootstrap."
            )
        return notes

    def _facts(self, problem: PenalizedProblem, coef: Array, loss: float) -> dict[str, Any]:
        cox, design = cast(CoxLoss, problem.loss), problem.design
        params, kept = design.params(coef), design.kept(coef)
        # Column by column, so that equal rows get equal predictions and count as tied.
        eta = np.zeros(design.n)
        for column, value in zip(design.front(kept), coef[kept], strict=True):
            eta += value * column
        baseline = cox.baseline(eta)
        return {
            "ties": self.ties,
            "n_events": round(cox.effective_nobs),
            "n_strata": max(len(self._design.strata_labels), 1),
            "concordance": float(cox.concordance(eta)),
            "baseline_strata": baseline.strata,
            "baseline_times": baseline.times,
            "baseline_hazard": baseline.hazard,
            "baseline_reference": baseline.reference + float(params @ design.centres),
        }


def _continued(design: Design, time: Array, entry: Array, counts: Array) -> Array | None:
    """Return the share of each row that goes on in a row with the same values; None if none does.

    Such pieces have the likelihood of one whole row, so tuning must see them as one.
    """
    n, rows = len(time), design.rows
    open_ended = (rows["status"] == 0) & np.isin(time, entry)
    if not open_ended.any():
        return None
    extras = [rows[name] for name in ("offset", "weights", "strata") if name in rows]
    mark = np.zeros(n, np.uint64)
    for column in (*design.exog.T, *extras):
        mark = pd.util.hash_array(mark) + (column + 0.0).view(np.uint64)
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
