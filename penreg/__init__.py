"""Variable selection by penalized likelihood, from formulas, with standard errors."""

from penreg import datasets, exceptions, penalties, results, tuning
from penreg.models.classes import PenalizedMNLogit, PenalizedOrderedModel
from penreg.models.cox import PenalizedCoxPH
from penreg.models.fine_gray import PenalizedFineGray
from penreg.models.glm import PenalizedGLM
from penreg.models.matched import PenalizedConditionalLogit
from penreg.models.rlm import PenalizedRLM
from penreg.results.compare import compare
from penreg.results.results import load
from penreg.storage.states import restore as _restore  # noqa: F401  (every pickle names it)

__version__ = "0.2.0"

__all__ = [
    "PenalizedConditionalLogit",
    "PenalizedCoxPH",
    "PenalizedFineGray",
    "PenalizedGLM",
    "PenalizedMNLogit",
    "PenalizedOrderedModel",
    "PenalizedRLM",
    "compare",
    "datasets",
    "exceptions",
    "load",
    "penalties",
    "results",
    "tuning",
]
