"""The tiled matrix products against NumPy's, at the edges of their tiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penreg._compile import entry
from penreg.matrices.dense import DenseMatrix
from penreg.matrices.products import combine, cross

LENGTHS = [1, 7, 2047, 2048, 2049, 4100]


def shuffled(vectors):
    """Store the vectors backwards, and let the order undo that."""
    return DenseMatrix(vectors[::-1].copy()).for_kernel(np.arange(len(vectors))[::-1])


@entry
def run_cross(left, vectors, start, stop, out):
    cross(left, vectors, start, stop, out)


@entry
def run_combine(weights, vectors, count, out):
    combine(weights, vectors, count, out)


@pytest.mark.parametrize("n", LENGTHS)
def test_cross_fills_its_part_and_no_other(n):
    rng = np.random.default_rng(n)
    left, vectors = rng.normal(size=(9, n)), rng.normal(size=(8, n))
    for rows in range(10):
        for start in range(3):
            for stop in range(start, 9):
                out, expected = np.full((2, 10, 11), np.nan)
                expected[:rows, start:stop] = left[:rows] @ vectors[start:stop].T
                run_cross(left[:rows], shuffled(vectors), start, stop, out)
                assert_allclose(out, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("n", LENGTHS)
def test_combine_fills_its_part_and_no_other(n):
    rng = np.random.default_rng(n)
    weights, vectors = rng.normal(size=(9, 11)), rng.normal(size=(8, n))
    for rows in range(1, 10):
        for count in range(9):
            out, expected = np.full((2, 10, n), np.nan)
            expected[:rows] = weights[:rows, :count] @ vectors[:count]
            run_combine(weights[:rows], shuffled(vectors), count, out)
            assert_allclose(out, expected, rtol=0, atol=1e-12)
