"""Solvers for a standardized problem. This room sees arrays only."""
