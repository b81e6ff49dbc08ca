"""Translate between statsmodels' families and the losses' own description of them."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from penreg._messages import choose
from penreg._typing import Array
from penreg.losses.glm import GLMLoss
from penreg.losses.links import IDENTITY, Link

_LOG = Link("log")


class Family(NamedTuple):
    """A family with its link. `shape` is Tweedie's power or the negative binomial's alpha."""

    name: str
    link: Link
    shape: float | None = None
    quasi: bool = False

    @classmethod
    def of(cls, loss: GLMLoss) -> "Family":
        """Return the family of a loss."""
        return cls(loss.family, loss.link, loss.shape, loss.quasi)

    @property
    def label(self) -> str:
        """The name to print."""
        return "quasi-" * self.quasi + _LABELS.get(self.name, self.name.replace("_", " "))


_LABELS = {
    "gaussian": "Gaussian",
    "poisson": "Poisson",
    "inverse_gaussian": "inverse Gaussian",
    "tweedie": "Tweedie",
}
NAMED = {
    "gaussian": Family("gaussian", IDENTITY),
    "binomial": Family("binomial", Link("logit")),
    "poisson": Family("poisson", _LOG),
    "quasibinomial": Family("binomial", Link("logit"), quasi=True),
    "quasipoisson": Family("poisson", _LOG, quasi=True),
    "negative_binomial": Family("negative_binomial", _LOG),
    "gamma": Family("gamma", _LOG),
    "inverse_gaussian": Family("inverse_gaussian", _LOG),
}
_CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "negative_binomial": "NegativeBinomial",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
    "tweedie": "Tweedie",
}
_LINKS = {
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cauchy": "Cauchy",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "logc": "LogC",
}
_POWER_LINKS = {1.0: "Identity", 0.5: "Sqrt", -1.0: "InversePower", -2.0: "InverseSquared"}


def read_family(family: Any) -> Family:
    """Describe a family that is given by name, or as a statsmodels object."""
    if isinstance(family, str):
        if family.casefold() == "tweedie":
            raise ValueError(
                "Tweedie needs its power: pass statsmodels.api.families.Tweedie(var_power=1.5)."
            )
        return NAMED[choose("family", family, NAMED)]
    from statsmodels.genmod import families

    if isinstance(family, type):
        raise TypeError(f"family got a class. Call it: {family.__name__}().")
    # Exact types, since a subclass may compute something else.
    name = next((k for k, v in _CLASSES.items() if type(family) is getattr(families, v)), None)
    if name is None:
        raise TypeError(
            f"family must be one of statsmodels' own families, or a name such as "
            f'"binomial", not {type(family).__name__}.'
        )
    shape = getattr(
        family, {"tweedie": "var_power", "negative_binomial": "alpha"}.get(name, ""), None
    )
    if name == "tweedie" and not (shape == 0 or (shape or 0) >= 1):
        raise ValueError(f"Tweedie's var_power must be 0, or at least 1, not {shape}.")
    if name == "negative_binomial" and not (shape or 0) > 0:
        raise ValueError(f'alpha must be positive, not {shape}. For 0, use family="poisson".')
    return Family(name, _read_link(family.link, name), None if shape is None else float(shape))


def _read_link(link: Any, family: str) -> Link:
    from statsmodels.genmod.families import links

    # By name, not by isinstance: Probit and CLogLog are subclasses of Logit.
    given, found = type(link).__name__.casefold(), None
    if type(link).__module__ == links.__name__:
        if isinstance(link, links.Power) and link.power != 0:
            found = Link("power", float(link.power))
        elif given in _LINKS:
            found = Link(given)
    if family == "binomial":
        if found is not None and found.power == 1:
            return found
        valid = "Logit, Probit, CLogLog, LogLog, Cauchy, Log, LogC or Identity"
    else:
        if found is not None and found.name in ("log", "power"):
            return found
        valid = "Log, Identity, Sqrt, InversePower, InverseSquared or Power"
    raise ValueError(f"The {type(link).__name__} link does not go with this family. Use {valid}.")


def to_statsmodels(family: Family) -> Any:
    """Return a new statsmodels family."""
    from statsmodels.genmod import families

    name, power = family.link
    kind = _POWER_LINKS.get(power) if name == "power" else _LINKS[name]
    link = families.links.Power(power) if kind is None else getattr(families.links, kind)()
    shape = {"tweedie": "var_power", "negative_binomial": "alpha"}.get(family.name)
    options = {shape: family.shape or 1.0} if shape else {}
    if family.name == "tweedie":
        options["var_power"] = family.shape or 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about links that can leave the family's domain
        return getattr(families, _CLASSES[family.name])(link=link, check_link=False, **options)


def dispersed_loglike(loss: GLMLoss, eta: Array, scale: float) -> float:
    """Return statsmodels' log-likelihood of a family that has a dispersion."""
    if not scale > 0:
        return math.nan
    return loss.total_of(_loglike, eta, scale)


def _loglike(loss: GLMLoss, eta: Array, scale: float) -> float:
    counts = 1.0 if loss.multiplicity is None else loss.multiplicity
    with np.errstate(all="ignore"):
        family = to_statsmodels(Family.of(loss))
        return float(family.loglike(loss.y, loss.mean(eta), loss.precision, counts, scale))
