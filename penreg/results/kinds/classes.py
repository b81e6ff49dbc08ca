"""Multinomial and ordinal fits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design, Reading
from penreg.inference.sandwich import MODEL_BASED
from penreg.losses.base import Loss
from penreg.losses.coupled.classes import ClassLink
from penreg.losses.coupled.multinomial import MultinomialLoss
from penreg.losses.coupled.ordinal import OrdinalLoss
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link
from penreg.matrices.choice import unscaled
from penreg.report.record import ColumnNames, Facts, FitRecord, Pairs
from penreg.solvers.linear import square_root
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution
from penreg.solvers.standardized import Sample

_RARE = 5  # observations of a class


def _rows(design: Design) -> dict[str, Any]:
    counts = design.rows.get("freq_weights")
    sampling, weights = design.sampling_weights(counts), np.ones(len(design.response))
    for factor in (counts, sampling):
        weights = weights if factor is None else weights * factor
    return {"y": design.response, "weights": weights, "counts": counts, "sampling": sampling}


def _classes(design: Design) -> tuple[Any, ...]:
    return tuple(design.encoder.response_levels or ())


class MultinomialRecord(FitRecord):
    """A multinomial logit fit."""

    kind, title, model_name = "multinomial", "multinomial logit model", "multinomial logit"
    ratio_name, effect_scale, reading = "odds ratio", "probabilities", Reading("classes")

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Return the rows and their loss: for two classes, the logistic one."""
        if len(labels := _classes(design)) == 2:
            return design, GLMLoss(**_rows(design), family="binomial", link=Link("logit"))
        return design, MultinomialLoss(**_rows(design), labels=labels)

    @classmethod
    def labels_of(cls, design: Design) -> ColumnNames:
        """Name a parameter for each column and class but the first."""
        return ColumnNames.of(design, list(_classes(design)[1:]))

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return what the loss leaves open. The encoder holds the classes."""
        return problem.loss.nuisance()

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Note classes with very few observations."""
        sizes = np.bincount(design.response.astype(int), design.rows.get("freq_weights"))
        rare = [
            c for c, n in zip(_classes(design), sizes, strict=True) if n < _RARE * design.copies
        ]
        said = (
            f"Under {_RARE} observations have the class {listing(rare)}; consider merging classes."
        )
        return [said] * bool(rare)

    @property
    def classes(self) -> list[Any]:
        """The labels of the classes."""
        return self.encoder.response_levels or []

    @property
    def link(self) -> ClassLink:
        """From linear predictors to probabilities."""
        return ClassLink()

    @property
    def joint_root(self) -> Array:
        """The root of the covariance of the kept coefficients, and then of any thresholds."""
        return self.cov_root

    def calibration_labels(self, times: Sequence[float]) -> list[str]:
        """Say what each calibration curve predicts."""
        logistic = len(self.classes) == 2 and not self.link.cumulative
        return [f"chance of {label}" for label in self.classes[logistic:]]

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the classes and the baseline."""
        said = f"Each coefficient is for the odds of its [class] against {self.classes[0]!r}."
        return [("Classes", f"{len(self.classes):,}")], [], [said]


class OrdinalRecord(MultinomialRecord):
    """A cumulative link fit."""

    kind, title, reading = "ordinal", "ordinal model", Reading("ordered")

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Return the rows and their loss."""
        own = {"labels": _classes(design), "link": Link(settings["distr"])}
        return design, OrdinalLoss(**_rows(design), **own, offset=design.rows.get("offset"))  # type: ignore[arg-type]

    @classmethod
    def labels_of(cls, design: Design) -> ColumnNames:
        """Name the slopes."""
        return ColumnNames.of(design)

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return the link and the thresholds."""
        scaled, eta = problem.design, problem.fitter.predict(fit.coef)
        cuts = cast(OrdinalLoss, problem.loss).class_link(eta).thresholds
        return {
            "distr": settings["distr"],
            "thresholds": cuts + scaled.params(fit.coef) @ scaled.centres,
        }

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Return none: a rare class does no harm here."""
        return []

    def error_facts(self, sample: Sample) -> Facts:
        """Return how the thresholds move with the slopes, and the root of their own covariance."""
        loss, columns = cast(OrdinalLoss, replace(sample.loss)), unscaled(sample.exog[:, self.kept])
        eta, robust = self.params[self.kept] @ columns, self.cov_type not in MODEL_BASED
        slopes = [moves[1:-1] for moves in loss.threshold_slopes(eta, columns)]
        own = loss.threshold_errors(eta, sample.clusters if robust else None, robust)
        return {
            "threshold_slopes": np.reshape(slopes, (-1, loss.n_profiled)),
            "threshold_root": square_root(own),
        }

    @property
    def link(self) -> ClassLink:
        """From the linear predictor to probabilities."""
        return ClassLink(Link(self.facts["distr"]), self.facts["thresholds"])

    @property
    def joint_root(self) -> Array:
        """The root of the covariance of the kept slopes, and then of the thresholds."""
        root, own = self.cov_root, self.facts["threshold_root"]
        below = [np.zeros((len(own), root.shape[1])), own]
        return np.block([[root, root @ self.facts["threshold_slopes"]], below])

    @property
    def threshold_table(self) -> pd.DataFrame:
        """The thresholds and their errors."""
        names = [f"{low}|{high}" for low, high in pairwise(self.classes)]
        errors = np.linalg.norm(self.joint_root[:, -len(names) :], axis=0)
        return pd.DataFrame({"threshold": self.facts["thresholds"], "std_err": errors}, names)

    @property
    def model_name(self) -> str:  # type: ignore[override]
        """The link."""
        return f"ordinal {self.facts['distr']}"

    @property
    def ratio_name(self) -> str | None:  # type: ignore[override]
        """What exp(coef) is, under the logit link."""
        return "odds ratio" if self.facts["distr"] == "logit" else None

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the classes, the link, and what a sign means."""
        said = (
            f"A positive coefficient leads from {self.classes[0]!r} towards {self.classes[-1]!r}."
        )
        return [("Classes", f"{len(self.classes):,}"), ("Link", self.facts["distr"])], [], [said]
