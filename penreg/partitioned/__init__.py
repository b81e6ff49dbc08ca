"""Fits on data that never gather in one process.

The shared machinery runs on a few *stand-in rows* with the data's means and covariances. Their
loss answers from sums over the true rows, which passes collect.
"""
