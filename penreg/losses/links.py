"""Link functions on arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses import glm_kernels as codes


class _Curve(NamedTuple):
    """A link's code for the kernels, the link, its inverse, and the inverse's derivatives."""

    code: int
    apply: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    #: The second derivative over the first.
    bend: Callable[[Any], Any]


_CURVES = {
    "log": _Curve(codes.LOG, np.log, np.exp, np.exp, np.ones_like),
    "logit": _Curve(
        codes.LOGIT,
        special.logit,
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
        lambda eta: -np.tanh(eta / 2),
    ),
    "probit": _Curve(
        codes.PROBIT,
        special.ndtri,
        special.ndtr,
        lambda eta: np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi),
        np.negative,
    ),
    "cauchy": _Curve(
        codes.CAUCHY,
        lambda mean: np.tan(np.pi * (mean - 0.5)),
        lambda eta: np.arctan2(1.0, -eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta**2)),
        lambda eta: -2 * eta / (1 + eta**2),
    ),
    "cloglog": _Curve(
        codes.CLOGLOG,
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        lambda eta: -np.expm1(eta),
    ),
    "loglog": _Curve(
        codes.LOGLOG,
        lambda mean: -np.log(-np.log(mean)),
        lambda eta: np.exp(-np.exp(-eta)),
        lambda eta: np.exp(-eta - np.exp(-eta)),
        lambda eta: np.expm1(-eta),
    ),
    "logc": _Curve(
        codes.LOG_COMPLEMENT,
        lambda mean: np.log1p(-mean),
        lambda eta: -np.expm1(eta),
        lambda eta: -np.exp(eta),
        np.ones_like,
    ),
}
_POWER_NAMES = {1.0: "identity", 0.5: "sqrt", -1.0: "inverse", -2.0: "inverse squared"}


class Link(NamedTuple):
    """A link by name; `"power"` is `mean ** power`."""

    name: str = "power"
    power: float = 1.0

    @property
    def _curve(self) -> _Curve:
        if self.name != "power":
            return _CURVES[self.name]
        power, exponent = self.power, 1.0 / self.power
        return _Curve(
            codes.POWER,
            lambda mean: np.power(mean, power),
            lambda eta: np.power(eta, exponent),
            lambda eta: exponent * np.power(eta, exponent - 1),
            lambda eta: (exponent - 1) / eta if power != 1 else np.zeros_like(eta),
        )

    @property
    def code(self) -> int:
        """The kernels' code."""
        return self._curve.code

    @property
    def label(self) -> str:
        """The name to print."""
        if self.name != "power":
            return self.name
        return _POWER_NAMES.get(self.power, f"power {self.power:g}")

    def apply(self, mean: Any) -> Any:
        """Return the linear predictor of a mean."""
        return _quietly(self._curve.apply, mean)

    def inverse(self, eta: Array) -> Array:
        """Return the mean of a linear predictor."""
        return _quietly(self._curve.inverse, eta)

    def slope(self, eta: Array) -> Array:
        """Return the derivative of the mean in the linear predictor."""
        return _quietly(self._curve.slope, eta)

    def bend(self, eta: Array) -> Array:
        """Return the mean's second derivative over its first."""
        return _quietly(self._curve.bend, eta)


def _quietly(function: Callable[[Any], Any], values: Any) -> Any:
    with np.errstate(all="ignore"):
        return function(values)


IDENTITY = Link()
