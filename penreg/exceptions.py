"""The warnings and errors that penreg raises."""

import os
import sys
import warnings
from types import FrameType

from statsmodels.tools import sm_exceptions

__all__ = [
    "BootstrapWarning",
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InferenceWarning",
    "OverdispersionWarning",
    "PenregWarning",
    "ScaleWarning",
    "SeparationWarning",
    "StorageError",
    "TuningWarning",
]


class PenregWarning(sm_exceptions.ModelWarning):
    """Base of every warning of penreg, so that one filter covers them all."""


class ConvergenceWarning(PenregWarning, sm_exceptions.ConvergenceWarning):
    """The solver stopped before the optimality conditions were met."""


class SeparationWarning(PenregWarning, sm_exceptions.PerfectSeparationWarning):
    """Some columns predict the response perfectly, so their estimates are not finite.

    Under a link with bounds, such as the binomial's log: some fitted means are at the bound.
    """


class CollinearityWarning(PenregWarning, sm_exceptions.CollinearityWarning):
    """A column is a copy or a linear combination of others, and was left out."""


class DataWarning(PenregWarning, sm_exceptions.ValueWarning):
    """The data can be read, but probably not as was meant."""


class OverdispersionWarning(PenregWarning, sm_exceptions.SpecificationWarning):
    """Counts vary more than their family allows, so the criteria keep noise."""


class ScaleWarning(PenregWarning, sm_exceptions.EstimationWarning):
    """The residual scale is zero: most rows are fitted exactly."""


class TuningWarning(PenregWarning):
    """The tuning rule's choice cannot be taken at face value."""


class InferenceWarning(PenregWarning, sm_exceptions.EstimationWarning):
    """Standard errors are unavailable or unreliable for this fit."""


class BootstrapWarning(PenregWarning):
    """Some bootstrap replicates failed or separated."""


class NarrowBootstrapWarning(BootstrapWarning, InferenceWarning):
    """So few rows or clusters bear on a coefficient that resampling understates its error."""


class StorageError(ValueError):
    """A saved fit is damaged, is not penreg's, or comes from a newer release."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and point at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
