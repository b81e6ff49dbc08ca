"""Cox fits."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design import Design, Reading, stored
from penreg.losses.base import Loss
from penreg.losses.coupled.cox import CoxLoss
from penreg.losses.coupled.fine_gray import FineGrayLoss
from penreg.report.markup import statistic
from penreg.report.record import Facts, FitRecord, Pairs
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution


class CoxRecord(FitRecord):
    """A Cox fit."""

    kind, title, llf_name, prefers_ratios = "cox", "Cox model", "Partial log-likelihood", True
    ratio_name, scales = "hazard ratio", ("linear", "hazard_ratio")
    reading, effect_scale = Reading("survival"), "log hazard"

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the rows that count, and their loss."""
        rows = design.rows
        time, entry = _merge_rounding(design.response, rows.get("entry"))
        if entry is not None and (entry >= time).any():
            raise ValueError(
                "The start equals the stop, up to rounding, in "
                f"{design.show(entry >= time)}. Drop those rows."
            )
        counts = rows.get("freq_weights", np.ones(len(time)))
        continued = None if entry is None else _continued(design, time, entry, counts)
        sampling = design.sampling_weights(
            counts if continued is None else counts * (1 - continued)
        )
        loss = CoxLoss(
            y=1.0 * (rows["status"] == 1),
            weights=counts if sampling is None else counts * sampling,
            counts=rows.get("freq_weights"),
            sampling=sampling,
            continued=continued,
            offset=rows.get("offset"),
            time=time,
            entry=entry,
            strata=rows.get("strata"),
            efron=settings["ties"] == "efron",
        )
        return design, loss

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return the counts, the concordance and the baseline hazard."""
        cox, scaled, kept = cast(CoxLoss, problem.loss), problem.design, fit.support
        # Column by column, so that equal rows get equal predictions and count as tied.
        eta = np.zeros(scaled.n)
        for j in kept:
            eta += fit.coef[j] * scaled.matrix.block(np.array([j]))[0]
        baseline = cox.baseline(eta)
        clusters = scaled.sample.clusters
        concordance, error = cox.concordance(
            eta, clusters if clusters is None else scaled.in_own_order(clusters)
        )
        return {
            "ties": settings["ties"],
            "event": design.success,
            "n_events": round(cox.effective_nobs),
            "n_strata": max(len(design.strata_labels), 1),
            "concordance": concordance,
            "concordance_se": error,
            "baseline_strata": baseline.strata,
            "baseline_times": baseline.times,
            "baseline_hazard": baseline.hazard,
            "baseline_reference": baseline.reference
            + float(scaled.params(fit.coef) @ scaled.centres),
        }

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Note a lack of censoring, and start-stop rows without clusters."""
        notes = []
        if design.rows["status"].all():
            notes.append(
                "No row is censored: all rows count as events. If some are not, write "
                "Surv(time, event), or pass status=."
            )
        if "entry" in design.rows and not clustered:
            notes.append(
                "Start-stop rows are taken as independent. If a subject has several, pass "
                "cluster= for the sandwich, the folds and the bootstrap."
            )
        return notes

    def calibration_labels(self, times: Sequence[float]) -> list[str]:
        """Say what each calibration curve predicts."""
        return [f"risk by {time:g}" for time in times]

    @property
    def model_name(self) -> str:
        """The likelihood, with its rule for ties."""
        return f"Cox, {self.facts['ties'].capitalize()} ties"

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the rule for ties, the concordance, and what makes an event."""
        facts = self.facts
        quality = [("Concordance", statistic(facts["concordance"]))]
        if "concordance_se" in facts:
            quality.append(("Concordance std err", statistic(facts["concordance_se"])))
        said = (
            [f"The event is {facts['event']}; other rows are censored."]
            if facts.get("event")
            else []
        )
        return [("Ties", facts["ties"].capitalize())], quality, said


class FineGrayRecord(CoxRecord):
    """A fit of one cause's cumulative incidence."""

    kind, title, llf_name = "fine_gray", "Fine-Gray model", "Pseudo log-likelihood"
    ratio_name, effect_scale = "subhazard ratio", "log subhazard"

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the rows that count, and their loss."""
        design, cox = super().loss_of(design, settings)
        return design, FineGrayLoss(
            **cox.__getstate__(), competing=1.0 * (design.rows["status"] == 2)
        )

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Add the number of competing events."""
        loss = cast(FineGrayLoss, problem.loss)
        facts = super().facts_of(problem, fit, design, settings)
        return facts | {"n_competing": round(float(loss.frequencies @ loss.competing))}

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Note a lack of censoring."""
        said = "No row is censored. If some status means censoring, name it in censored=."
        return [said] * bool(design.rows["status"].all())

    @property
    def model_name(self) -> str:
        """The likelihood, with its cause."""
        return f"Fine-Gray, cause {(self.encoder.causes or '?')[0]}"

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Say also what each status means."""
        cause, censored = self.encoder.causes or (1, 0)
        said = f"The event is status {cause!r}, {censored!r} is censored, and the others compete."
        return *super().describe()[:2], [said]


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
