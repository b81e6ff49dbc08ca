"""The functions that every formula may call."""

from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from penreg._messages import listing
from penreg.design.columns import Labels, as_labels, plain, recode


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


def factor(data: Any, levels: Any = None) -> Labels:
    """Mark a column as a factor, with R's order of arguments."""
    return categorical(data, levels=levels)


def identity(value: Any) -> Any:
    """Shield arithmetic from the formula's operators: `I` of a formula."""
    return value


def quote(name: Any) -> Any:
    """Refuse a `Q` that is left once those with a literal name have become columns."""
    raise ValueError(f"Q() needs the name written out, as in Q({name!r})")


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


def transform_class(function: Any) -> Any:
    """Return the class that learns and applies a stateful transform, or None."""
    if function is patsy.center:
        return Center
    if function is patsy.standardize:
        return Standardize
    return getattr(function, "__patsy_stateful_transform__", None)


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
