"""Penalized generalized linear models."""

import math
from typing import Any, cast

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.losses.base import Loss, is_whole
from penreg.losses.glm import GLMLoss
from penreg.losses.links import Link
from penreg.models.base import PenalizedModel
from penreg.results.families import NAMED, Family, read_family, to_statsmodels
from penreg.results.regression import GLMResults
from penreg.solvers.problem import PenalizedProblem


class PenalizedGLM(PenalizedModel):
    """A generalized linear model with variable selection by penalized likelihood.

    Parameters
    ----------
    endog : array_like
        The response. For a binomial model 0/1, two levels, proportions (with the trials
        as `var_weights`), or two columns of successes and failures.
    exog : array_like
        The columns. No intercept is added; a constant column is taken as the intercept.
    family : str or statsmodels family, optional
        "gaussian", "binomial", "poisson", "quasibinomial", "quasipoisson",
        "negative_binomial" (alpha estimated), "gamma" or "inverse_gaussian" (both with the
        log link). By default Poisson if there is an exposure, binomial for a response of
        two levels, 0/1 or two columns, and otherwise Gaussian.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its logarithm is added to the linear predictor. It needs the log link.
    freq_weights : array_like, optional
        How many observations each row stands for.
    var_weights : array_like, optional
        The precision of each row, such as the number of values behind a mean.
    cluster : array_like, optional
        Labels of rows that belong together, for folds, the bootstrap and the sandwich.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    weights : array_like, optional
        Sampling weights. They are rescaled to mean 1, so their unit changes nothing.

    Examples
    --------
    >>> import penreg
    >>> births = penreg.datasets.load("birthwt")
    >>> penreg.PenalizedGLM.from_formula("low ~ . - bwt", births).fit("tlp").selected
    ['lwt', 'ptl', 'ht']
    """

    _kind = "glm"
    _results_class = GLMResults
    _row_arguments = ("offset", "exposure", "freq_weights", "var_weights", "cluster", "weights")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        weights: Any = None,
    ) -> None:
        values = (offset, exposure, freq_weights, var_weights, cluster, weights)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, family=family, **rows)

    def _configure(self, family: Any = None, stored: dict[str, Any] | None = None) -> Loss:
        self._inferred = family is None if stored is None else stored["inferred"]
        if stored is not None:
            link = Link(stored["link_name"], stored["link_power"])
            self._family = Family(stored["family"], link, stored["shape"], stored["quasi"])
        else:
            self._family = self._infer_family() if family is None else read_family(family)
        self._check_response()
        if self._design.response.ndim == 2 and not self._design.response.sum(axis=1).all():
            if not self._design.response.any():
                raise ValueError(
                    "Every row has 0 successes and 0 failures; there is nothing to fit."
                )
            self._design = self._design.without(self._design.response.sum(axis=1) == 0)
        y, rows, trials = self._design.response, self._design.rows, None
        if y.ndim == 2:
            trials = y.sum(axis=1)
            y = y[:, 0] / trials
        weights, offset = np.ones(len(y)), rows.get("offset")
        for factor in (rows.get("freq_weights"), rows.get("var_weights"), trials):
            weights = weights if factor is None else weights * factor
        sizes = weights if self._family.name == "binomial" else rows.get("freq_weights")
        sampling = self._sampling(np.ones(len(y)) if sizes is None else sizes)
        weights = weights if sampling is None else weights * sampling
        if "exposure" in rows:
            if self._family.link.name != "log":
                raise ValueError(
                    f"exposure needs the log link, not {self._family.link.label}. "
                    'Use family="poisson", or pass its logarithm as offset.'
                )
            offset = np.log(rows["exposure"]) + (0.0 if offset is None else offset)
        name, link, shape, quasi = self._family
        return GLMLoss(
            y=y, weights=weights, offset=offset, counts=rows.get("freq_weights"), sampling=sampling,
            family=name, link=link, shape=shape, quasi=quasi, trials=trials,
        )  # fmt: skip

    def _infer_family(self) -> Family:
        y = self._design.response
        if y.ndim == 2 and not is_whole(y):
            name = self._design.response_name
            raise ValueError(
                f"The response {name!r} has two parts, which mean successes and failures, but "
                f"they are not whole numbers. For their sum, write I({name}). If they are "
                'weighted counts, pass family="binomial".'
            )
        if y.ndim == 1 and "exposure" in self._design.rows:
            return NAMED["poisson"]
        return NAMED["binomial" if y.ndim == 2 or ((y == 0) | (y == 1)).all() else "gaussian"]

    def _check_response(self) -> None:
        y, (name, _, shape, _) = self._design.response, self._family
        if y.ndim == 2:
            if name != "binomial":
                raise ValueError(
                    f"Two response columns mean successes and failures, which the "
                    f"{self._family.label} family cannot take. For their sum, write I(a + b)."
                )
            self._refuse(
                y < 0, "counts of at least 0", "The second is the failures, not the trials"
            )
        elif name == "binomial":
            recoded = f"I({self._design.response_name} == {y.max():g})"
            remedy = (
                f"Recode it, as in {recoded}; for counts, write 'successes + failures ~ ...'; "
                "for percentages, divide by 100"
            )
            self._refuse((y < 0) | (y > 1), "0 and 1, or proportions", remedy)
        elif name in ("gamma", "inverse_gaussian") or (name == "tweedie" and (shape or 0) >= 2):
            remedy = "For zeros, use a Tweedie family with var_power between 1 and 2"
            self._refuse(y <= 0, "positive values", remedy)
        elif name != "gaussian" and (name != "tweedie" or shape):
            self._refuse(y < 0, "values of at least 0", 'Correct them, or use family="gaussian"')

    def _refuse(self, bad: Array, wanted: str, remedy: str) -> None:
        if bad.any():
            design = self._design
            raise ValueError(
                f"The {self._family.label} family needs {wanted}, but {design.response_name!r} has "
                f"{listing(np.unique(design.response[bad]).tolist())} in "
                f"{design.show(bad.reshape(len(bad), -1).sum(axis=1) > 0)}. {remedy}."
            )

    @property
    def family(self) -> Any:
        """The statsmodels family; an alpha that is left open comes from the pilot fit."""
        return self._family_at(self._nuisance.get("shape", self._family.shape))

    def _family_at(self, shape: float | None) -> Any:
        return to_statsmodels(self._family._replace(shape=shape))

    def _options(self) -> dict[str, Any]:
        name, link, shape, quasi = self._family
        stored = {"family": name, "link_name": link.name, "link_power": link.power, "shape": shape}
        return {"stored": stored | {"quasi": quasi, "inferred": self._inferred}}

    def _mean(self, eta: Array) -> Array:
        return self._family.link.inverse(eta)

    def _llf(self, problem: PenalizedProblem, coef: Array, loss: float, size: float) -> float:
        glm = cast(GLMLoss, problem.loss)
        if not glm.has_dispersion:  # statsmodels divides by a set scale, except for the binomial
            scale = 1.0 if glm.family == "binomial" else problem.scale or 1.0
            return (glm.saturated_loglike - glm.total * loss) / scale
        if glm.is_quadratic or (glm.keeps_constants and problem.scale):
            return super()._llf(problem, coef, loss, size)
        eta = problem.fitter.predict(coef)
        return self._dispersed_loglike(glm, eta, problem.scale or glm.dispersion(eta, size))

    def _dispersed_loglike(self, loss: GLMLoss, eta: Array, scale: float) -> float:
        if not scale > 0:
            return math.nan
        counts = 1.0 if loss.multiplicity is None else loss.multiplicity
        with np.errstate(all="ignore"):
            family = self._family_at(loss.shape)
            return float(family.loglike(loss.y, loss.mean(eta), loss.precision, counts, scale))

    def _pearson_scale(self, loss: Loss, eta: Array) -> float | None:
        """Return the dispersion in statsmodels' log-likelihood, if it estimates one."""
        if not cast(GLMLoss, loss).has_dispersion or loss.is_quadratic:
            return None
        return loss.dispersion(eta, min(self.exog.shape[1], loss.nobs - 1))

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood of the unpenalized model, with statsmodels' dispersion."""
        loss, eta = self._at(params)
        scale = self._pearson_scale(loss, eta)
        if scale is None:
            return super().loglike(params)
        return self._dispersed_loglike(cast(GLMLoss, loss), eta, scale)

    def _slope(self, loss: Loss, eta: Array) -> float:
        scale = self._pearson_scale(loss, eta)
        return super()._slope(loss, eta) if scale is None else -loss.total / scale

    def _facts(self, problem: PenalizedProblem, coef: Array, loss: float) -> dict[str, Any]:
        glm, design = cast(GLMLoss, problem.loss), self._design
        success = design.success
        if success is None and glm.is_binary:
            success = "1" if design.response.ndim == 1 else None
        return {
            "family": self._family.label,
            "link": glm.link.label,
            "link_name": glm.link.name,
            "link_power": glm.link.power,
            "shape": glm.shape,
            "inferred": self._inferred,
            "success": success,
            "deviance": max(2 * glm.total * loss, 0.0),
            "pearson_chi2": glm.pearson_chi2(problem.fitter.predict(coef)),
        }
