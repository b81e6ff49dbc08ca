"""What the models return: labels on numbers."""

from penreg.report.tables import Summary
from penreg.results.bootstrap import Bootstrap
from penreg.results.classes import ClassPrediction, MultinomialResults, OrdinalResults
from penreg.results.compare import Comparison
from penreg.results.debiased import Debiased
from penreg.results.hazards import FineGrayResults
from penreg.results.path import Path
from penreg.results.prediction import Prediction
from penreg.results.reading.effects import MarginalEffects
from penreg.results.reading.explorer import Influence
from penreg.results.reading.validation import Validation
from penreg.results.regression import GLMResults, MatchedResults, RLMResults
from penreg.results.results import Results
from penreg.results.survival import CoxResults

__all__ = [
    "Bootstrap", "ClassPrediction", "Comparison", "CoxResults", "Debiased", "FineGrayResults",
    "GLMResults", "Influence", "MarginalEffects", "MatchedResults", "MultinomialResults",
    "OrdinalResults", "Path", "Prediction", "RLMResults", "Results", "Summary", "Validation",
]  # fmt: skip
