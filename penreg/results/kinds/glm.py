"""Generalized linear fits."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import cast

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design
from penreg.losses.base import Loss
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link
from penreg.report.markup import number
from penreg.report.record import Facts, FitRecord, Pairs
from penreg.results.kinds.families import Family, dispersed_loglike
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution


class GLMRecord(FitRecord):
    """A generalized linear fit."""

    kind, title = "glm", "generalized linear model"

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the rows that count, and their loss."""
        stored = settings["stored"]
        name, link = stored["family"], Link(stored["link_name"], stored["link_power"])
        _check_response(design, Family(name, link, stored["shape"], stored["quasi"]))
        if design.response.ndim == 2 and not design.response.sum(axis=1).all():
            if not design.response.any():
                raise ValueError(
                    "Every row has 0 successes and 0 failures; there is nothing to fit."
                )
            design = design.without(design.response.sum(axis=1) == 0)
        y, rows, trials = design.response, design.rows, None
        if y.ndim == 2:
            trials = y.sum(axis=1)
            y = y[:, 0] / trials
        weights, offset = np.ones(len(y)), rows.get("offset")
        for factor in (rows.get("freq_weights"), rows.get("var_weights"), trials):
            weights = weights if factor is None else weights * factor
        sampling = design.sampling_weights(
            weights if name == "binomial" else rows.get("freq_weights")
        )
        weights = weights if sampling is None else weights * sampling
        if "exposure" in rows:
            if link.name != "log":
                raise ValueError(
                    f"exposure needs the log link, not {link.label}. "
                    'Use family="poisson", or pass its logarithm as offset.'
                )
            offset = np.log(rows["exposure"]) + (0.0 if offset is None else offset)
        loss = GLMLoss(
            y=y, weights=weights, offset=offset, counts=rows.get("freq_weights"), sampling=sampling,
            family=name, link=link, shape=stored["shape"], quasi=stored["quasi"], trials=trials,
        )  # fmt: skip
        return design, loss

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

    def calibration_labels(self, times: Sequence[float]) -> list[str]:
        """Say what the calibration curve predicts."""
        return [
            "probability"
            if self.facts["family"].endswith("binomial") and self.facts["shape"] is None
            else self.response_name
        ]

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


def _check_response(design: Design, family: Family) -> None:
    y, (name, _, shape, _) = design.response, family
    refuse = partial(_refuse, design, family)
    if y.ndim == 2:
        if name != "binomial":
            raise ValueError(
                f"Two response columns mean successes and failures, which the "
                f"{family.label} family cannot take. For their sum, write I(a + b)."
            )
        refuse(y < 0, "counts of at least 0", "The second is the failures, not the trials")
    elif name == "binomial":
        recoded = f"I({design.response_name} == {y.max():g})"
        remedy = (
            f"Recode it, as in {recoded}; for counts, write 'successes + failures ~ ...'; "
            "for percentages, divide by 100"
        )
        refuse((y < 0) | (y > 1), "0 and 1, or proportions", remedy)
    elif name in ("gamma", "inverse_gaussian") or (name == "tweedie" and (shape or 0) >= 2):
        remedy = "For zeros, use a Tweedie family with var_power between 1 and 2"
        refuse(y <= 0, "positive values", remedy)
    elif name != "gaussian" and (name != "tweedie" or shape):
        refuse(y < 0, "values of at least 0", 'Correct them, or use family="gaussian"')


def _refuse(design: Design, family: Family, bad: Array, wanted: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"The {family.label} family needs {wanted}, but {design.response_name!r} has "
            f"{listing(np.unique(design.response[bad]).tolist())} in "
            f"{design.show(bad.reshape(len(bad), -1).sum(axis=1) > 0)}. {remedy}."
        )
