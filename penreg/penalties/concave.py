"""Concave penalties, which leave large coefficients nearly or wholly unshrunk."""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from penreg._options import number
from penreg._typing import Array
from penreg.penalties.base import Form, Penalty, Shape, split
from penreg.penalties.kernels import CLIPPED, FOLDED, POWER, TRUNCATED


@dataclass(frozen=True)
class _WithRidge(Penalty):
    """A penalty at ``l1_ratio * lam``, plus ``(1 - l1_ratio) * lam * t**2 / 2``."""

    l1_ratio: float = field(default=1.0, kw_only=True, repr=False)

    def _check_ratio(self) -> None:
        name, wanted = f"{type(self).__name__}'s l1_ratio", "one number above 0 and at most 1"
        self._set("l1_ratio", number(name, self.l1_ratio, lambda r: 0 < r <= 1, wanted))

    def settings(self, shape: float) -> dict[str, float]:
        """Return the shape, and the ratio if there is a ridge part."""
        return super().settings(shape) | ({"l1_ratio": self.l1_ratio} if self.l1_ratio < 1 else {})

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Split each weight between the two parts."""
        specs["knot"] = self.l1_ratio * specs["weight"] / units
        split(specs, units, self.l1_ratio)

    def __repr__(self) -> str:
        shown = self.settings(getattr(self, str(self.shape_name)))
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


@dataclass(frozen=True, repr=False)
class TLP(_WithRidge):
    """The truncated L1 penalty, ``lam * min(t, tau)``.

    The fit starts from the lasso, frees the coefficients above `tau`, solves
    that weighted lasso, and repeats until the free set stands still.

    Parameters
    ----------
    tau : float or sequence of float, optional
        Where the penalty stops growing, taken as given. By default, 10 log-spaced
        values from 5 to 0.01, times the noise level where coefficients have units.
    l1_ratio : float
        Below 1, that share of `lam` goes to this penalty and the rest to a ridge.
    """

    tau: Shape | None = None

    names: ClassVar[tuple[str, ...]] = ("tlp",)
    label: ClassVar[str] = "TLP"
    shape_name: ClassVar[str] = "tau"

    def __post_init__(self) -> None:
        self._check_ratio()
        if self.tau is not None:
            self._check_shape(lambda tau: tau > 0, "a positive number")

    def in_unit(self, unit: float) -> Self:
        """Return TLP with the default values of `tau`, in this unit."""
        return self.at(unit * np.geomspace(5, 0.01, 10))

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(TRUNCATED, shape, shape)

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Scale the weights; `tau` does not move with them."""
        specs["knot"] = 1.0 / units
        split(specs, units, self.l1_ratio)


@dataclass(frozen=True, repr=False)
class SCAD(_WithRidge):
    """The smoothly clipped absolute deviation penalty of Fan and Li.

    Parameters
    ----------
    a : float or sequence of float
        The slope is `lam` up to `lam`, and falls to zero at ``a * lam``. Above 2.
    l1_ratio : float
        Below 1, that share of `lam` goes to this penalty and the rest to a ridge.
    """

    a: Shape = 3.7

    names: ClassVar[tuple[str, ...]] = ("scad",)
    label: ClassVar[str] = "SCAD"
    shape_name: ClassVar[str] = "a"

    def __post_init__(self) -> None:
        self._check_ratio()
        self._check_shape(lambda a: a > 2, "a number above 2")

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(FOLDED, 1.0, shape)


@dataclass(frozen=True, repr=False)
class MCP(_WithRidge):
    """The minimax concave penalty.

    Parameters
    ----------
    gamma : float or sequence of float
        The slope falls from `lam` at zero to nothing at ``gamma * lam``. Above 1.
    l1_ratio : float
        Below 1, that share of `lam` goes to this penalty and the rest to a ridge.
    """

    gamma: Shape = 3

    names: ClassVar[tuple[str, ...]] = ("mcp",)
    label: ClassVar[str] = "MCP"
    shape_name: ClassVar[str] = "gamma"

    def __post_init__(self) -> None:
        self._check_ratio()
        self._check_shape(lambda gamma: gamma > 1, "a number above 1")

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(FOLDED, 0.0, shape)


@dataclass(frozen=True)
class Hard(Penalty):
    """The hard-thresholding penalty, ``(lam**2 - max(lam - t, 0)**2) / 2``."""

    names: ClassVar[tuple[str, ...]] = ("hard",)
    label: ClassVar[str] = "hard threshold"

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(FOLDED, 0.0, 1.0)


@dataclass(frozen=True)
class ClippedL1(Penalty):
    """The clipped L1 penalty, ``lam * min(t, lam)``."""

    names: ClassVar[tuple[str, ...]] = ("clipped_l1",)
    label: ClassVar[str] = "clipped L1"

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(CLIPPED, 1.0, 1.0)


@dataclass(frozen=True)
class Bridge(Penalty):
    """The bridge penalty, ``lam * t**q``.

    Parameters
    ----------
    q : float or sequence of float
        A power between 0 and 1.
    """

    q: Shape = 0.5

    names: ClassVar[tuple[str, ...]] = ("bridge",)
    label: ClassVar[str] = "bridge"
    shape_name: ClassVar[str] = "q"

    def __post_init__(self) -> None:
        wanted = "between 0 and 1 (from 1 to 2, use Lasso, ElasticNet or Ridge)"
        self._check_shape(lambda q: 0 < q < 1, wanted)

    def form(self, shape: float) -> Form:
        """Return the kernels' description."""
        return Form(POWER, shape, 0.0)

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Scale the weights by the power of the units."""
        specs["weight"] *= units**shape
