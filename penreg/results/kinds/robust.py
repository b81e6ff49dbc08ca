"""Robust linear fits."""

from typing import cast

import numpy as np

from penreg.design import Design
from penreg.losses.base import Loss
from penreg.losses.robust import NORMS, RobustLoss
from penreg.report.markup import number
from penreg.report.record import Facts, FitRecord, Pairs
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution


class RLMRecord(FitRecord):
    """A robust fit."""

    kind, title, llf_name = "rlm", "robust linear model", "Pseudo log-likelihood"

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the rows that count, and their loss."""
        y, sampling = design.response, design.sampling_weights()
        if y.ndim != 1 or design.success is not None:
            raise ValueError(
                f"A robust model needs one numeric response, which {design.response_name!r} "
                "is not. For levels, or successes and failures, use PenalizedGLM."
            )
        stored = settings["stored"]
        name = stored.get("norm", "huber" if stored["tuning"] else "lad")  # format 1 has none
        rows: Facts = {
            "weights": np.ones(len(y)) if sampling is None else sampling,
            "sampling": sampling,
        }
        return design, NORMS[name](
            y=y, offset=design.rows.get("offset"), tuning=stored["tuning"], **rows
        )

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return the loss's name, its tuning constant and the robust scale."""
        robust = cast(RobustLoss, problem.loss)
        return {"norm": robust.label, "tuning": robust.tuning, "scale": robust.scale}

    @property
    def model_name(self) -> str:
        """The loss."""
        tuning = self.facts["tuning"]
        return self.facts["norm"] + ("" if tuning is None else f", t = {tuning:g}")

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the loss, and the robust scale."""
        return [("Loss", self.model_name)], [("Robust scale", number(self.facts["scale"]))], []
