"""Closed forms on an orthonormal design (Fan and Li, section 2)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import orthonormal

from penreg import penalties

Z = np.array([0.11, -0.43, 0.61, -0.79, 0.93, -1.03, 1.27, -1.49, 1.83, -2.3, 2.9, -4.1])


def soft(z, lam):
    return np.sign(z) * np.maximum(np.abs(z) - lam, 0)


def scad(z, lam, a):
    middle = ((a - 1) * z - np.sign(z) * a * lam) / (a - 2)
    return np.select([np.abs(z) <= 2 * lam, np.abs(z) <= a * lam], [soft(z, lam), middle], z)


def firm(z, lam, gamma):
    return np.where(np.abs(z) <= gamma * lam, soft(z, lam) / (1 - 1 / gamma), z)


def bridge(z, lam, q):
    """Return each coordinate's global minimum: zero, or the larger root of the derivative."""
    t = np.abs(z)
    for _ in range(500):
        t = np.maximum(np.abs(z) - lam * q * t ** (q - 1), 1e-12)
    return np.where((t - np.abs(z)) ** 2 / 2 + lam * t**q < z**2 / 2, np.sign(z) * t, 0)


RULES = {
    penalties.Lasso(): soft,
    penalties.Dantzig(): soft,
    penalties.Ridge(): lambda z, lam: z / (1 + lam),
    penalties.ElasticNet(0.3): lambda z, lam: soft(z, 0.3 * lam) / (1 + 0.7 * lam),
    penalties.AdaptiveLasso(): lambda z, lam: soft(z, lam / np.abs(z)),
    penalties.AdaptiveLasso(2): lambda z, lam: soft(z, lam / z**2),
    penalties.Garrote(): lambda z, lam: z * np.maximum(1 - lam / z**2, 0),
    penalties.SCAD(): lambda z, lam: scad(z, lam, 3.7),
    penalties.SCAD(2.5): lambda z, lam: scad(z, lam, 2.5),
    penalties.MCP(): lambda z, lam: firm(z, lam, 3),
    penalties.MCP(1.5): lambda z, lam: firm(z, lam, 1.5),
    penalties.Hard(): lambda z, lam: z * (np.abs(z) > lam),
    penalties.ClippedL1(): lambda z, lam: np.where(np.abs(z) > 1.5 * lam, z, soft(z, lam)),
    penalties.TLP(0.4): lambda z, lam: np.where(np.abs(z) > lam + 0.4, z, soft(z, lam)),
    penalties.Bridge(): lambda z, lam: bridge(z, lam, 0.5),
    penalties.Bridge(0.2): lambda z, lam: bridge(z, lam, 0.2),
}


@pytest.mark.parametrize("lam", [0.25, 0.5, 1.0])
@pytest.mark.parametrize("penalty", RULES, ids=repr)
def test_thresholding_rule(penalty, lam):
    params, expected = orthonormal(Z).model().fit(penalty, lam).params, RULES[penalty](Z, lam)
    assert_allclose(params, expected, atol=1e-7)
    assert_array_equal(params == 0, expected == 0)


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "hard", "clipped_l1"])
def test_penalty_weights_multiply_lam(penalty):
    rule = RULES[penalties.Penalty.resolve(penalty)]
    weights = np.linspace(0, 3, len(Z))
    res = orthonormal(Z).model().fit(penalty, 0.5, penalty_weights=weights)
    assert_allclose(res.params, rule(Z, 0.5 * weights), atol=1e-7)


@pytest.mark.parametrize(
    "penalty", [penalties.Lasso(), penalties.SCAD(), penalties.MCP()], ids=repr
)
def test_a_group_is_thresholded_by_its_norm(penalty):
    labels = np.arange(len(Z)) // 3
    norms = np.sqrt(np.bincount(labels, Z**2))[labels]
    res = orthonormal(Z).model().fit(penalty, 0.5, group_by=labels)
    assert_allclose(res.params, Z / norms * RULES[penalty](norms, 0.5 * np.sqrt(3)), atol=1e-7)
