"""Variable selection by penalized likelihood, from formulas, with standard errors."""

from penreg import datasets, exceptions, penalties, tuning
from penreg.models.cox import PenalizedCoxPH
from penreg.models.glm import PenalizedGLM
from penreg.models.rlm import PenalizedRLM

__version__ = "0.1.0"

__all__ = [
    "PenalizedCoxPH",
    "PenalizedGLM",
    "PenalizedRLM",
    "datasets",
    "exceptions",
    "penalties",
    "tuning",
]
