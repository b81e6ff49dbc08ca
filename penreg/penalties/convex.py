"""Convex penalties."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from penreg._messages import choose
from penreg._typing import Array
from penreg.penalties.base import Penalty, Shape, split


@dataclass(frozen=True)
class Lasso(Penalty):
    """The lasso, ``lam * t``. Its `lam` is glmnet's ``lambda``."""

    names: ClassVar[tuple[str, ...]] = ("lasso",)
    label: ClassVar[str] = "lasso"


@dataclass(frozen=True)
class RelaxedLasso(Penalty):
    """A blend of the lasso and the unpenalized refit of its columns.

    Parameters
    ----------
    gamma : float or sequence of float
        The lasso's share, from 0 to 1, as in glmnet. Tune it by cross-validation: a criterion
        counts the columns alone, and so prefers 0.
    """

    gamma: Shape = (0, 0.25, 0.5, 0.75, 1)

    names: ClassVar[tuple[str, ...]] = ("relaxed_lasso",)
    label: ClassVar[str] = "relaxed lasso"
    shape_name: ClassVar[str] = "gamma"

    def __post_init__(self) -> None:
        self._check_shape(lambda gamma: 0 <= gamma <= 1, "a number from 0 to 1")


@dataclass(frozen=True)
class ElasticNet(Penalty):
    """The elastic net, ``lam * (r * t + (1 - r) * t**2 / 2)``.

    Parameters
    ----------
    l1_ratio : float or sequence of float
        The lasso's share ``r``, from 0 to 1.
    """

    l1_ratio: Shape = 0.5

    names: ClassVar[tuple[str, ...]] = ("elastic_net",)
    label: ClassVar[str] = "elastic net"
    shape_name: ClassVar[str] = "l1_ratio"

    def __post_init__(self) -> None:
        self._check_shape(lambda ratio: 0 <= ratio <= 1, "a number from 0 to 1")

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Split each weight between the two parts."""
        split(specs, units, shape)


@dataclass(frozen=True)
class Ridge(Penalty):
    """Ridge, ``lam * t**2 / 2``. It shrinks every coefficient and drops none."""

    names: ClassVar[tuple[str, ...]] = ("ridge",)
    label: ClassVar[str] = "ridge"

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Give each weight to the quadratic part."""
        split(specs, units, 0.0)


@dataclass(frozen=True)
class AdaptiveLasso(Penalty):
    """The adaptive lasso, ``lam * t / abs(b0)**gamma``.

    Parameters
    ----------
    gamma : float or sequence of float
        A positive power.
    initial : {"auto", "mle", "ridge", "lasso"} or sequence of float
        Where ``b0`` comes from. ``"auto"`` takes the unpenalized fit; ridge where
        that does not exist or is ill-conditioned; and a cross-validated lasso where
        p >= n. A sequence gives one coefficient a column, on the data's own scale.
        A zero in ``b0`` stays zero.
    """

    gamma: Shape = 1
    initial: str | Sequence[float] = "auto"

    names: ClassVar[tuple[str, ...]] = ("alasso", "adaptive_lasso")
    label: ClassVar[str] = "adaptive lasso"
    shape_name: ClassVar[str] = "gamma"
    depth: ClassVar[float] = 1e-5
    adaptive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_shape(lambda gamma: gamma > 0, "a positive number")
        if isinstance(self.initial, str):
            self._set("initial", choose("initial", self.initial, ("auto", "mle", "ridge", "lasso")))
            return
        values = np.asarray(self.initial)
        if (
            values.ndim not in (1, 2)
            or values.dtype.kind not in "fiu"
            or not np.isfinite(values).all()
        ):
            raise ValueError("initial must be a name, or one finite coefficient for each column.")
        self._set("initial", tuple(values.astype(float).ravel().tolist()))

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Divide each weight by a power of the initial estimate."""
        _adapt(specs, units, initial, shape)


@dataclass(frozen=True)
class Garrote(Penalty):
    """The non-negative garrote: the adaptive lasso, held to the initial estimate's signs."""

    names: ClassVar[tuple[str, ...]] = ("garrote",)
    label: ClassVar[str] = "garrote"
    depth: ClassVar[float] = 1e-5
    adaptive: ClassVar[bool] = True

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Divide each weight by the initial estimate, and keep that one's sign."""
        assert initial is not None
        specs["lower"][(initial > 0) & (specs["weight"] > 0)] = 0.0
        specs["upper"][(initial < 0) & (specs["weight"] > 0)] = 0.0
        _adapt(specs, units, initial, 1.0)


def _adapt(specs: Array, units: Array, initial: Array | None, gamma: float) -> None:
    assert initial is not None
    penalized = specs["weight"] > 0
    with np.errstate(divide="ignore", over="ignore"):
        specs["weight"][penalized] *= (units / np.abs(units * initial) ** gamma)[penalized]


@dataclass(frozen=True)
class Dantzig(Penalty):
    """The Dantzig selector: the smallest L1 norm with ``max(abs(X'r)) / n <= lam``.

    For Gaussian models with the identity link.
    """

    names: ClassVar[tuple[str, ...]] = ("dantzig",)
    label: ClassVar[str] = "Dantzig"
