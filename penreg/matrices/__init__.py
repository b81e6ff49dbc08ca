"""The design as the solvers see it."""
