"""Penalized generalized linear models."""

from typing import Any, cast

from statsmodels.genmod import families

from penreg._public import ArrayLike, Data, Missing, PerRow
from penreg._typing import Array
from penreg.design import Design
from penreg.losses.base import Loss
from penreg.losses.glm import GLMLoss
from penreg.losses.observations import is_whole
from penreg.models.base import PenalizedModel
from penreg.results.kinds.families import (
    NAMED,
    Family,
    dispersed_loglike,
    read_family,
    to_statsmodels,
)
from penreg.results.kinds.glm import GLMRecord
from penreg.results.regression import GLMResults


class PenalizedGLM(PenalizedModel[GLMResults]):
    """A generalized linear model with variable selection by penalized likelihood.

    Parameters
    ----------
    endog : array_like
        The response. For a binomial model 0/1, two levels, proportions (with the trials
        as `var_weights`), or two columns of successes and failures.
    exog : array_like or sparse array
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

    _record_class, _results_class = GLMRecord, GLMResults
    _has_scale = _has_leverages = _takes_dask = True
    _row_arguments = ("offset", "exposure", "freq_weights", "var_weights", "cluster", "weights")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        family: str | families.Family | None = None,
        offset: PerRow = None,
        exposure: PerRow = None,
        freq_weights: PerRow = None,
        var_weights: PerRow = None,
        cluster: PerRow = None,
        missing: Missing = "drop",
        weights: PerRow = None,
    ) -> None:
        values = (offset, exposure, freq_weights, var_weights, cluster, weights)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, family=family, **rows)

    def _configure(
        self, design: Design, family: Any = None, stored: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        if stored is None:
            found = _infer_family(design) if family is None else read_family(family)
            stored = {
                "family": found.name,
                "link_name": found.link.name,
                "link_power": found.link.power,
            }
            stored |= {"shape": found.shape, "quasi": found.quasi, "inferred": family is None}
        return {"stored": stored}

    @property
    def family(self) -> families.Family:
        """The statsmodels family; an alpha that is left open comes from the pilot fit."""
        return to_statsmodels(Family.of(cast(GLMLoss, self._data.loss))._replace(**self._nuisance))

    def _mean(self, eta: Array) -> Array:
        return cast(GLMLoss, self._data.loss).link.inverse(eta)

    def _pearson_scale(self, loss: Loss, eta: Array) -> float | None:
        """Return the dispersion in statsmodels' log-likelihood, if it estimates one."""
        if not cast(GLMLoss, loss).has_dispersion or loss.is_quadratic:
            return None
        return loss.dispersion(eta, min(len(self._data.design.names), loss.nobs - 1))

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood of the unpenalized model, with statsmodels' dispersion."""
        loss, eta = self._at(params)
        scale = self._pearson_scale(loss, eta)
        if scale is None:
            return super().loglike(params)
        return dispersed_loglike(cast(GLMLoss, loss), eta, scale)

    def _slope(self, loss: Loss, eta: Array) -> float:
        scale = self._pearson_scale(loss, eta)
        return super()._slope(loss, eta) if scale is None else -loss.total / scale


def _infer_family(design: Design) -> Family:
    y = design.response
    if y.ndim == 2 and not is_whole(y):
        name = design.response_name
        raise ValueError(
            f"The response {name!r} has two parts, which mean successes and failures, but "
            f"they are not whole numbers. For their sum, write I({name}). If they are "
            'weighted counts, pass family="binomial".'
        )
    if y.ndim == 1 and "exposure" in design.rows:
        return NAMED["poisson"]
    return NAMED["binomial" if y.ndim == 2 or ((y == 0) | (y == 1)).all() else "gaussian"]
