"""The bound that ends a tuned path is the unpenalized fit's loss, however it is found."""

import numpy as np
import pytest
from oracles import simulate

from penreg.models.arguments import read_options
from penreg.solvers.standardized import StandardizedDesign
from penreg.solvers.unpenalized import UnpenalizedFitter


@pytest.mark.parametrize("flaw", [None, "rare level", "collinear"])
@pytest.mark.parametrize("n", [2_000, 30_000])  # the second is tall enough to be sampled
@pytest.mark.parametrize("kind", ["binomial", "poisson", "cox", "gamma"])
def test_it_equals_the_loss_of_the_full_fit(kind, n, flaw):
    case = simulate(kind, n, 5, weights=True, offset=True)
    if flaw == "rare level":
        case.X[:, -1] = np.isin(np.arange(n), np.arange(1, 400, 10))
    elif flaw == "collinear":
        case.X[:, -1] = case.X[:, -2] + case.X[:, -3]
    columns = np.arange(case.X.shape[1])
    data = case.model()._data
    design = StandardizedDesign(data.sample(read_options(data)), np.ones(len(columns)), None)
    fitter = UnpenalizedFitter(design, design.loss)
    assert fitter.least_loss(columns) == pytest.approx(fitter.mle(columns).loss, abs=1e-8)
