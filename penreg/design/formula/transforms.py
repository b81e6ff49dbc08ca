"""The functions that every formula may call."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import patsy
from patsy import splines, state

from penreg._messages import listing
from penreg.design.rlang.bases import BSpline
from penreg.design.rlang.factors import relabelled
from penreg.design.tables.columns import Labels, as_labels, plain, recode


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Labels:
    """Mark a column as a factor: `C` of a formula."""
    labels = as_labels(data, "The column")
    if levels is not None:
        levels = [plain(level) for level in levels]
        codes, unseen = recode(labels, levels)
        if unseen:
            raise ValueError(f"levels= leaves out {listing(unseen)}, which the data have")
        labels = replace(labels, codes=codes, levels=levels)
    contrast = labels.contrast if contrast is None else contrast
    return replace(labels, kind="declared", contrast=contrast)


def factor(data: Any, levels: Any = None, labels: Any = None) -> Labels:
    """Mark a column as a factor, with R's order of arguments."""
    found = categorical(data, levels=levels)
    if labels is not None and (levels is None or len(levels) != len(labels)):
        raise ValueError(
            "labels= needs levels= of the same length, so that new data are coded alike. The "
            f"levels are {listing(found.levels, 10)}"
        )
    return found if labels is None else relabelled(found, labels)


def identity(value: Any) -> Any:
    """Shield arithmetic from the formula's operators: `I` of a formula."""
    return value


def quote(name: Any) -> Any:
    """Refuse a `Q` that is left once those with a literal name have become columns."""
    raise ValueError(f"Q() needs the name written out, as in Q({name!r})")


def without_output(function: Any) -> Any:
    """Keep NumPy from taking an argument as the array to write to, and so ignoring its values."""
    home = str(getattr(function, "__module__", "")).partition(".")[0]
    checked = isinstance(function, np.ufunc) or home == "numpy"
    return partial(_call_numpy, function) if checked else function


def _call_numpy(function: Any, /, *arguments: Any, **options: Any) -> Any:
    name, n_inputs = function.__name__, getattr(function, "nin", len(arguments))
    if options.get("out") is not None or "where" in options:
        raise ValueError(
            f"{name}() cannot take out= or where= in a formula. Leave them out; to compute only "
            "some rows, write np.where(condition, value, otherwise)"
        )
    if function is np.log and (len(arguments) == 2 or "base" in options):
        return _logarithm(*arguments, **options)
    if len(arguments) > n_inputs:
        nest = f", or nest the calls, as in np.{name}(np.{name}(a, b), c)" * (n_inputs == 2)
        raise ValueError(
            f"{name}() takes {n_inputs} input{'s' * (n_inputs > 1)}, and NumPy would overwrite "
            f"the next argument with the result. Leave that out{nest}"
        )
    return function(*arguments, **options)


def _logarithm(x: Any, base: Any) -> Any:
    if np.ndim(base) == 0 and base in (2, 10):  # These are exact at the powers of their base.
        return np.log2(x) if base == 2 else np.log10(x)
    return np.log(x) / np.log(np.where(base > 0, base, np.nan))


class Standardize:
    """patsy's `standardize`, without its Python loop over rows and its long doubles."""

    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        """Learn the mean and the standard deviation."""
        x = np.asarray(x, dtype=float)
        finite = np.where(np.isfinite(x), x, np.nan)  # so that a bad row spoils only itself
        self.mean = np.nanmean(finite, axis=0) if center else 0.0
        spread = np.nanstd(finite, axis=0, ddof=ddof) if rescale else 1.0
        # A constant column stays constant, where dividing would magnify rounding error.
        self.spread = np.where(np.nanmax(finite, axis=0) > np.nanmin(finite, axis=0), spread, 1.0)

    def take_moments(
        self,
        count: float,
        mean: Any,
        squares: Any,
        center: bool = True,
        rescale: bool = True,
        ddof: int = 0,
    ) -> None:
        """Learn from sums instead. `squares` are those about the mean."""
        self.mean = mean if center else 0.0
        spread = np.sqrt(squares / (count - ddof))
        self.spread = np.where(rescale & (spread > 1e-14 * np.abs(mean)), spread, 1.0)

    def memorize_finish(self) -> None:
        """Do nothing, since all rows come in one chunk."""

    def transform(self, x: Any, *options: Any, **named_options: Any) -> Any:
        """Apply what was learnt."""
        return (np.asarray(x, dtype=float) - self.mean) / self.spread


class Center(Standardize):
    """patsy's `center`."""

    def memorize_chunk(self, x: Any) -> None:  # type: ignore[override]
        """Learn the mean."""
        super().memorize_chunk(x, rescale=False)

    def take_moments(self, count: float, mean: Any, squares: Any) -> None:  # type: ignore[override]
        """Learn the mean from sums."""
        super().take_moments(count, mean, squares, rescale=False)


def transform_class(function: Any) -> Any:
    """Return the class that learns and applies a stateful transform, or None."""
    # By class, since a worker gets a copy of the function.
    kind: Any = getattr(function, "__patsy_stateful_transform__", None)
    own = {state.Center: Center, state.Standardize: Standardize, splines.BS: BSpline}
    return own.get(kind, kind) if isinstance(kind, type) else kind


# These are part of the formula language, so no variable of the caller replaces them.
RESERVED: dict[str, Any] = {"C": categorical, "I": identity, "Q": quote}

_FROM_PATSY = ("bs", "cr", "cc", "te", "center", "standardize", "scale")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
_FROM_NUMPY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")

DEFAULTS: dict[str, Any] = {
    "np": np,
    "factor": factor,
    **{name: getattr(patsy, name) for name in _FROM_PATSY + _CONTRASTS},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    **RESERVED,
}
