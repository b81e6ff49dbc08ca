"""Link functions on arrays."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses import glm_kernels as codes

_FUNCTIONS: dict[str, tuple[int, Any, Any]] = {
    "log": (codes.LOG, np.log, np.exp),
    "logit": (codes.LOGIT, special.logit, special.expit),
    "probit": (codes.PROBIT, special.ndtri, special.ndtr),
    "cauchy": (
        codes.CAUCHY,
        lambda mean: np.tan(np.pi * (mean - 0.5)),
        lambda eta: np.arctan2(1.0, -eta) / np.pi,
    ),
    "cloglog": (
        codes.CLOGLOG,
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
    ),
    "loglog": (
        codes.LOGLOG,
        lambda mean: -np.log(-np.log(mean)),
        lambda eta: np.exp(-np.exp(-eta)),
    ),
    "logc": (codes.LOG_COMPLEMENT, lambda mean: np.log1p(-mean), lambda eta: -np.expm1(eta)),
}
_POWER_NAMES = {1.0: "identity", 0.5: "sqrt", -1.0: "inverse", -2.0: "inverse squared"}


class Link(NamedTuple):
    """A link by name; `"power"` is `mean ** power`."""

    name: str = "power"
    power: float = 1.0

    @property
    def code(self) -> int:
        """The kernels' code."""
        return codes.POWER if self.name == "power" else _FUNCTIONS[self.name][0]

    @property
    def label(self) -> str:
        """The name to print."""
        if self.name != "power":
            return self.name
        return _POWER_NAMES.get(self.power, f"power {self.power:g}")

    def apply(self, mean: Any) -> Any:
        """Return the linear predictor of a mean."""
        with np.errstate(all="ignore"):
            if self.name == "power":
                return np.power(mean, self.power)
            return _FUNCTIONS[self.name][1](mean)

    def inverse(self, eta: Array) -> Array:
        """Return the mean of a linear predictor."""
        with np.errstate(all="ignore"):
            if self.name == "power":
                return np.power(eta, 1.0 / self.power)
            return _FUNCTIONS[self.name][2](eta)


IDENTITY = Link()
