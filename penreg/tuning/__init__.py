"""Rules that choose `lam` and a penalty's shape, or a subset."""

from penreg.tuning.confidence import ConfidenceRegion
from penreg.tuning.criteria import AIC, BIC, EBIC, GCV, GIC, Cp
from penreg.tuning.cross_validation import CV
from penreg.tuning.screening import Screen
from penreg.tuning.stepwise import PValue

__all__ = ["AIC", "BIC", "CV", "EBIC", "GCV", "GIC", "ConfidenceRegion", "Cp", "PValue", "Screen"]
