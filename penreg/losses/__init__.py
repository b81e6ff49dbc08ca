"""Losses as functions of the linear predictor. This room sees arrays only."""
