"""Screening: keep a few of very many columns before the penalized fit."""

import math
from dataclasses import dataclass

import numpy as np

from penreg._messages import choose
from penreg._options import whole
from penreg._typing import Array
from penreg.solvers.problem import PenalizedProblem


@dataclass(frozen=True)
class Screen:
    """Keep the most promising columns, and fit only those.

    Parameters
    ----------
    keep : int, optional
        How many penalized columns to keep; by default ``n / log(n)``. Groups stay whole.
    how : {"marginal", "forward"}
        ``"marginal"`` ranks the columns by their score at the null model.
        ``"forward"`` adds one at a time, each given those before it: forward
        regression, on the null model's working response where the loss is not squared.
    """

    keep: int | None = None
    how: str = "marginal"

    def __post_init__(self) -> None:
        if self.keep is not None:
            object.__setattr__(self, "keep", whole("The number of columns to keep", self.keep, 1))
        object.__setattr__(self, "how", choose("how", self.how, ("marginal", "forward")))

    def survivors(self, problem: PenalizedProblem) -> Array:
        """Mark the columns that pass."""
        n, layout = problem.loss.sample_size, problem.design.layout
        keep = layout.width * (self.keep or max(int(n / math.log(max(n, 3))), 1))
        if keep >= problem.n_penalized:
            return problem.weights < math.inf
        heads = np.flatnonzero((problem.weights > 0) & (problem.weights < math.inf))
        heads = heads[layout.head[heads] == heads]
        if self.how == "forward":
            ranked = _forward(problem, heads, keep)
        else:
            strength = problem.null_scores[heads] / np.sqrt(layout.size[heads])
            ranked = heads[np.argsort(-strength, kind="stable")]
        count = max(int(np.searchsorted(np.cumsum(layout.size[ranked]), keep, "right")), 1)
        return (problem.weights == 0) | np.isin(layout.head, ranked[:count])


def _forward(problem: PenalizedProblem, heads: Array, keep: int) -> Array:
    """Order groups by forward regression, through Gram-Schmidt on the chosen columns."""
    columns, layout, loss = problem.design.matrix, problem.design.layout, problem.loss
    score = loss.evaluate(problem.null_eta)[1]
    root = np.sqrt(loss.working_weights(problem.null_eta))
    residual = np.divide(score, root, out=np.zeros(len(root)), where=root > 0)
    length = columns.squares(root**2)
    left, basis = length.copy(), np.empty((0, len(root)))

    def add(vector: Array) -> None:
        nonlocal basis, residual, left
        before = np.linalg.norm(vector)
        for _ in range(2):  # once more, for orthogonality
            vector = vector - (basis @ vector) @ basis
        if np.linalg.norm(vector) > 1e-7 * before:
            vector /= np.linalg.norm(vector)
            basis = np.vstack([basis, vector])
            residual = residual - (residual @ vector) * vector
            left = left - columns.correlate(root * vector) ** 2

    if loss.shift_invariant:
        add(root)
    chosen: list[int] = []
    entering = problem.forced
    while True:
        for column in columns.block(entering):
            add(root * column)
        if layout.size[chosen].sum() >= keep or not len(heads):
            return np.array(chosen)
        fresh = left > 1e-10 * length
        gain = fresh * columns.correlate(root * residual) ** 2 / np.where(fresh, left, 1.0)
        gain = np.bincount(layout.head, gain, len(gain))[heads] / layout.size[heads]
        chosen.append(int(heads[np.argmax(gain)]))
        heads, entering = heads[heads != chosen[-1]], np.flatnonzero(layout.head == chosen[-1])
