"""Losses whose Hessian in the linear predictor is not diagonal."""
