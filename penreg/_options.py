"""Checks of arguments, and the base of the options that `penalties` and `tuning` offer."""

import math
import re
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np

from penreg._messages import choose
from penreg._typing import Array


def number(name: str, value: Any, valid: Callable[[float], bool], wanted: str) -> float:
    """Return `value` as a float, or raise an error that says what is `wanted`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if not (math.isfinite(value) and valid(float(value))):
        raise ValueError(f"{name} must be {wanted}, not {float(value):g}.")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    """Return `value` as an int of at least `least`, or raise."""
    message = f"{name} must be a whole number of at least {least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)
    return int(value)


class Named:
    """An option that users give as an object or by name.

    Each family of options has its own `registry`, which subclasses join by
    listing their `names`.
    """

    registry: ClassVar[dict[str, Callable[[], Any]]]
    argument: ClassVar[str]
    names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        for name in vars(cls).get("names", ()):
            cls.registry[name] = cls

    @classmethod
    def resolve(cls, option: Any) -> Self:
        """Return the object that `option` is or names."""
        if isinstance(option, cls):
            return option
        if isinstance(option, type) and issubclass(option, cls):
            raise TypeError(f"{cls.argument} got a class. Call it: {option.__name__}().")
        known = isinstance(option, str) and option.casefold() in cls.registry
        if not known and (meant := argument_for(option)):
            raise ValueError(f"Unknown {cls.argument} {option!r}. Pass {meant} instead.")
        return cls.registry[choose(cls.argument, option, cls.registry)]()

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)


def argument_for(word: Any) -> str | None:
    """Spell out the argument that does what a misplaced name, or one of glmnet's, asks for."""
    for family in Named.__subclasses__():
        if isinstance(word, family):
            return f"it as {family.argument}="
        if isinstance(word, str) and word.casefold() in family.registry:
            return f'{family.argument}="{word.casefold()}"'
    letters = re.sub(r"[\W_]", "", word.casefold()) if isinstance(word, str) else ""
    if re.fullmatch("(lambda|lam|cv)?(1|one)se", letters):
        return 'tune=penreg.tuning.CV(rule="1se")'
    return 'tune="cv"' if re.fullmatch("(lambda|lam|cv)?min|crossvalidation", letters) else None


def flag(name: str, value: object) -> bool:
    """Return an argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def workers(n_jobs: Any, progress: Any) -> tuple[int | None, bool | None]:
    """Check the two arguments of long work."""
    if n_jobs is not None and (n_jobs := whole("n_jobs", n_jobs, -1024)) == 0:
        raise ValueError("n_jobs must not be 0. Use 1 for one worker, or -1 for all cores.")
    return n_jobs, None if progress is None else flag("progress", progress)


def read_times(times: Any) -> Array:
    """Return times of follow-up as a vector."""
    at = np.atleast_1d(times)
    if at.ndim != 1 or at.dtype.kind not in "fiu" or not (at >= 0).all():
        raise ValueError("times must be numbers of at least 0, in the units of the response.")
    return at
