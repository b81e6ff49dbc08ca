"""Fits of matched sets."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from penreg._messages import listing
from penreg.design import Design, Reading
from penreg.losses.base import Loss
from penreg.losses.coupled.matched import MatchedLoss
from penreg.losses.coupled.strata import nested
from penreg.losses.observations import is_whole
from penreg.report.markup import statistic
from penreg.report.record import Facts, FitRecord, Pairs
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution


class MatchedRecord(FitRecord):
    """A conditional logistic fit."""

    kind, title, llf_name = "matched", "conditional logistic model", "Conditional log-lik."
    ratio_name, scales, prefers_ratios = "odds ratio", ("linear", "odds_ratio"), True
    reading, effect_scale, model_name = Reading("matched"), "log odds", "conditional logit"

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the sets that have a case and a control, and their loss."""
        _check(design)
        idle = ~_loss(design).as_copies(design.copies).informative
        design = design.without(idle) if idle.any() and not idle.all() else design
        return design, _loss(design)

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return the counts and the concordance."""
        loss = cast(MatchedLoss, problem.loss)
        eta = np.round(problem.fitter.predict(fit.coef), 12)  # so that equal rows count as tied
        return {
            "success": design.success or "1",
            "n_cases": round(loss.effective_nobs),
            "n_sets": len(np.unique(design.rows["strata"])),
            "concordance": loss.concordance(eta)[0],
        }

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Note the sets that were left out."""
        idle = len(design.strata_labels) - len(np.unique(design.rows["strata"]))
        said = f"Sets without both a case and a control ({idle:,}) say nothing, and have weight 0."
        return [said] * (idle > 0)

    def calibration_labels(self, times: Sequence[float]) -> list[str]:
        """Say what the calibration curve predicts."""
        return ["chance of being a case"]

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the likelihood, the concordance, and what makes a case."""
        quality = [("Concordance", statistic(self.facts["concordance"]))]
        said = f"A case has {self.response_name} = {self.facts['success']}."
        return [("Likelihood", "exact")], quality, [said]


def _loss(design: Design) -> MatchedLoss:
    rows, counts = design.rows, design.rows.get("freq_weights")
    sampling, weights = design.sampling_weights(counts), np.ones(len(design.response))
    for factor in (counts, sampling):
        weights = weights if factor is None else weights * factor
    return MatchedLoss(
        y=design.response, weights=weights, counts=counts, sampling=sampling,
        offset=rows.get("offset"), strata=rows["strata"],
    )  # fmt: skip


def _check(design: Design) -> None:
    y, rows, name = design.response, design.rows, design.response_name
    if "strata" not in rows:
        raise ValueError(
            "The matched sets are not given. Add strata(set) to the formula, or pass groups=."
        )
    if y.ndim == 2 or not np.isin(y, (0, 1)).all():
        raise ValueError(
            f"The response must be 1 for a case and 0 for a control, but {name!r} has "
            f"{listing(np.unique(y).tolist())}. Recode it, as in I(y == {y.max():g})."
        )
    if not is_whole(rows.get("freq_weights", y)):
        raise ValueError(
            "freq_weights count the members of a set, so they must be whole. For a weight of the "
            "whole set, use weights=."
        )
    levels = np.unique(rows.get("weights", 0 * y), return_inverse=True)[1]
    if (mixed := ~nested(rows["strata"], levels)).any():
        raise ValueError(
            f"A matched set has one weight, but the weights differ within those of "
            f"{design.show(mixed)}. Give each row its set's; for counts of rows, use freq_weights=."
        )
