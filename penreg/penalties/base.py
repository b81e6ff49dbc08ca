"""What every penalty offers to the solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from penreg._options import Named, number
from penreg._typing import Array
from penreg.penalties import kernels

Shape = float | Sequence[float]


class Form(NamedTuple):
    """A penalty's kind for the kernels, and its knots in units of `lam`."""

    kind: int = kernels.LINEAR
    low: float = 0.0
    high: float = 0.0


@dataclass(frozen=True)
class Penalty(Named):
    """Base of the penalties."""

    registry: ClassVar[dict[str, Callable[[], Any]]] = {}
    argument: ClassVar[str] = "penalty"
    #: The name to print.
    label: ClassVar[str]
    #: The field that may hold a sequence to tune over.
    shape_name: ClassVar[str | None] = None
    #: The default grid's last value over its first, where p < n.
    depth: ClassVar[float] = 1e-3
    #: The weights come from an initial estimate.
    adaptive: ClassVar[bool] = False

    def _check_shape(self, valid: Callable[[float], bool], wanted: str) -> None:
        """Store the shape as a float or a tuple of floats."""
        assert self.shape_name is not None
        name, given = f"{type(self).__name__}'s {self.shape_name}", getattr(self, self.shape_name)
        if isinstance(given, Iterable) and not isinstance(given, str):
            values = tuple(dict.fromkeys(number(name, value, valid, wanted) for value in given))
            if not values:
                raise ValueError(f"{name} is empty. Give at least one value.")
            self._set(self.shape_name, values)
        else:
            self._set(self.shape_name, number(name, given, valid, wanted))

    @property
    def shapes(self) -> tuple[float, ...]:
        """The values of the shape to try; one NaN for a penalty without a shape."""
        given = getattr(self, self.shape_name) if self.shape_name else math.nan
        return given if isinstance(given, tuple) else (given,)

    @property
    def lacks_shape(self) -> bool:
        """Whether the shape is left to a default that depends on the data; see `in_unit`."""
        return self.shape_name is not None and getattr(self, self.shape_name) is None

    def in_unit(self, unit: float) -> Self:
        """Return this penalty with its default shape, for coefficients of this noise level."""
        return self

    def at(self, shape: Any) -> Self:
        """Return this penalty with another shape."""
        return replace(self, **{self.shape_name: shape}) if self.shape_name else self

    def settings(self, shape: float) -> dict[str, float]:
        """Return the numbers that a summary shows beside `lam`."""
        return {self.shape_name: shape} if self.shape_name else {}

    def form(self, shape: float) -> Form:
        """Return the kernels' description of the penalty at one shape."""
        return Form()

    @property
    def convex(self) -> bool:
        """Whether each `lam` has one solution, whatever the start."""
        return self.form(self.shapes[0]).kind == kernels.LINEAR

    @property
    def follows_path(self) -> bool:
        """Whether a fit depends on the fits before it."""
        return self.form(self.shapes[0]).kind not in (kernels.LINEAR, kernels.TRUNCATED)

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Turn `specs`, which hold the penalty weights, into those of standardized columns.

        The penalty acts on `units` times a standardized coefficient. `initial`
        is the standardized initial estimate, as a norm for a group.
        """
        specs["knot"] = specs["weight"] / units
        specs["weight"] *= units


def split(specs: Array, units: Array, l1_ratio: float) -> None:
    """Scale the weights by the units, and give all but `l1_ratio` of each to a ridge part."""
    usable = np.isfinite(specs["weight"])
    weights = specs["weight"][usable] * units[usable]
    specs["ridge"][usable] = (1 - l1_ratio) * weights * units[usable]
    specs["weight"][usable] = l1_ratio * weights


def slopes(specs: Array, form: Form, lam: float, sizes: Array) -> Array:
    """Return each column's penalty slope at its group's size, the ridge part included."""
    out = np.array(sizes, float)
    kernels.fill_slopes(specs, *form, lam, out, np.empty(1, kernels.PIECE))
    return out + lam * specs["ridge"] * sizes
