"""The vectorizable exp and log against NumPy's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_max_ulp

from penreg._compile import entry
from penreg.losses.elementary import exp, log


@entry
def fill(values, exps, logs):
    for i in range(len(values)):
        exps[i], logs[i] = exp(values[i]), log(values[i])


def both(values):
    exps, logs = np.empty((2, len(values)))
    fill(values, exps, logs)
    return exps, logs


def exp_of(values):
    return both(values)[0]


def log_of(values):
    return both(values)[1]


def test_exp_is_good_to_the_last_places():
    rng = np.random.default_rng(0)
    seams = np.log(2) * (np.arange(-1020, 1020) + 0.5)  # where the power of two changes
    x = np.r_[rng.uniform(-708, 708, 50_000), rng.normal(0, 2, 50_000), seams, 0, 1e-300, -1e-17]
    assert_array_max_ulp(exp_of(x), np.exp(x), 4)


def test_exp_stays_finite_and_positive():
    x = np.array([-np.inf, -1e300, -750, 750, 1e300, np.inf])
    assert_allclose(exp_of(x), np.exp(np.sign(x) * 708), rtol=1e-14)


def test_exp_passes_nan_on():
    assert np.isnan(exp_of(np.array([np.nan]))).all()


def test_log_is_good_to_the_last_places():
    rng = np.random.default_rng(0)
    tiny = np.geomspace(1e-16, 0.5, 1000)
    powers = 2.0 ** np.arange(-1022, 1023)
    x = np.r_[np.exp(rng.uniform(-708, 708, 50_000)), 1 + tiny, 1 - tiny, powers, powers * 2**0.5]
    assert_array_max_ulp(log_of(x), np.log(x), 4)
    assert log_of(np.ones(1))[0] == 0
