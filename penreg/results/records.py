"""What each kind of fit records, and how a summary words it."""

from itertools import chain
from typing import Any, cast

import numpy as np

from penreg._typing import Array
from penreg.design import Design
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.losses.glm import GLMLoss
from penreg.losses.robust import RobustLoss
from penreg.report.markup import number, statistic
from penreg.report.record import FitRecord, Pairs
from penreg.results.families import Family, dispersed_loglike
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution

Facts = dict[str, Any]


class GLMRecord(FitRecord):
    """A generalized linear fit."""

    kind, title = "glm", "generalized linear model"

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: Facts
    ) -> Facts:
        """Return the family, the link, what counts as success, and two measures of fit."""
        glm, success = cast(GLMLoss, problem.loss), design.success
        if success is None and glm.is_binary and design.response.ndim == 1:
            success = "1"
        return {
            "family": Family.of(glm).label,
            "link": glm.link.label,
            "link_name": glm.link.name,
            "link_power": glm.link.power,
            "shape": glm.shape,
            "inferred": settings["stored"]["inferred"],
            "success": success,
            "deviance": max(2 * glm.total * fit.loss, 0.0),
            "pearson_chi2": glm.pearson_chi2(problem.fitter.predict(fit.coef)),
        }

    @classmethod
    def loglike(cls, problem: PenalizedProblem, fit: Solution, size: float) -> float:
        """Return statsmodels' log-likelihood."""
        glm = cast(GLMLoss, problem.loss)
        if not glm.has_dispersion:  # statsmodels divides by a set scale, except for the binomial
            scale = 1.0 if glm.family == "binomial" else problem.scale or 1.0
            return (glm.saturated_loglike - glm.total * fit.loss) / scale
        if glm.keeps_constants:
            return super().loglike(problem, fit, size)
        eta = problem.fitter.predict(fit.coef)
        return dispersed_loglike(glm, eta, problem.scale or glm.dispersion(eta, size))

    def null_facts(self, loss: Loss, eta: Array, design: Design) -> Facts:
        """Add the null deviance, and for least squares the share of it that the fit explains."""
        glm, fitted = cast(GLMLoss, loss), self.facts["deviance"]
        deviance = 2 * glm.total * glm.value(eta)
        scale = 1.0 if glm.family == "binomial" else self.dispersion
        facts = {"deviance": deviance, "nobs": glm.nobs}
        if glm.has_dispersion:
            facts["llf"] = dispersed_loglike(glm, eta, scale)
        else:
            facts["llf"] = self.llf - (deviance - fitted) / (2 * scale)
        if glm.is_quadratic:
            total = deviance if _spans_constant(design) else 2 * glm.total * glm.value(0 * eta)
            facts["rsquared"] = 1 - fitted / total
        return facts

    @property
    def model_name(self) -> str:
        """The family."""
        return self.facts["family"]

    @property
    def ratio_name(self) -> str | None:
        """What exp(coef) is, under the links that make it a ratio."""
        link, family = self.facts["link"], self.facts["family"].lower()
        if link == "log" and not family.endswith(("poisson", "negative binomial")):
            return "risk ratio" if family.endswith("binomial") else "mean ratio"
        return {"logit": "odds ratio", "log": "rate ratio", "cloglog": "hazard ratio"}.get(link)

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return the family and link, the deviance, and how the response was read."""
        facts = self.facts
        model = [("Family", facts["family"] + " (inferred)" * facts["inferred"])]
        if facts["shape"] is not None:
            name = "Variance power" if facts["family"] == "Tweedie" else "Alpha"
            model.append((name, f"{facts['shape']:.4g}"))
        quality = [("Deviance", number(facts["deviance"], 3))]
        quality += [("Dispersion", number(self.dispersion))] * (self.dispersion != 1)
        said = ["The family was inferred; family= sets it."] * facts["inferred"]
        if facts["success"] is not None:
            said.append(f"Success is {self.response_name} = {facts['success']}.")
        return [*model, ("Link", facts["link"])], quality, [" ".join(said)] * bool(said)


def _spans_constant(design: Design) -> bool:
    """Whether there is an intercept, or a term whose columns add up to one."""
    terms = (list(columns) for columns in design.terms.values() if len(columns) > 1)
    sums = (design.exog[:, columns].sum(axis=1) for columns in terms)
    every = chain(sums, [design.exog.sum(axis=1)])
    return design.intercept is not None or any(np.allclose(total, 1) for total in every)


class CoxRecord(FitRecord):
    """A Cox fit."""

    kind, title, llf_name, prefers_ratios = "cox", "Cox model", "Partial log-likelihood", True
    ratio_name = "hazard ratio"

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


class RLMRecord(FitRecord):
    """A robust fit."""

    kind, title, llf_name = "rlm", "robust linear model", "Pseudo log-likelihood"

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
