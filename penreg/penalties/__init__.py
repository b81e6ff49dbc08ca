"""Penalties. A sequence given for a shape is tuned together with `lam`."""

from penreg.penalties.base import Penalty
from penreg.penalties.concave import MCP, SCAD, TLP, Bridge, ClippedL1, Hard
from penreg.penalties.convex import (
    AdaptiveLasso,
    Dantzig,
    ElasticNet,
    Garrote,
    Lasso,
    RelaxedLasso,
    Ridge,
)

__all__ = [
    "MCP",
    "SCAD",
    "TLP",
    "AdaptiveLasso",
    "Bridge",
    "ClippedL1",
    "Dantzig",
    "ElasticNet",
    "Garrote",
    "Hard",
    "Lasso",
    "Penalty",
    "RelaxedLasso",
    "Ridge",
]
