"""Frames and formulas in, labelled float arrays out."""

from penreg.design.arrays import from_arrays
from penreg.design.contrasts import read_contrasts
from penreg.design.encoder import Encoder, NewData
from penreg.design.formula.namespace import caller_namespace
from penreg.design.frames import from_formula
from penreg.design.imputations import from_imputations
from penreg.design.response import Reading
from penreg.design.result import Design

__all__ = [
    "Design",
    "Encoder",
    "NewData",
    "Reading",
    "caller_namespace",
    "from_arrays",
    "from_formula",
    "from_imputations",
    "read_contrasts",
]
