"""Measurements of penreg. Run each from the top of the repository with ``python -m``."""
