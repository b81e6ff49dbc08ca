"""Labels that name ranges, and the measurements that look like them."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal


def groups(labels):
    return pd.DataFrame({"age": labels * 4}).assign(y=lambda d: np.arange(len(d)))


@pytest.mark.parametrize(
    "labels",
    [
        ["<65", ">=65"],
        ["\u2264 2.5", "> 2.5", "unknown"],
        ["<5%", "5-10%", ">10%"],
        ["<$10,000", "$10,000-$49,999", ">=$50,000"],
        ["<-1", "-1 to 1", ">1"],
        ["0", "1", ">=2"],
        ["0", "1-2", "3+"],
        [*(f"{a}-{a + 4}" for a in range(0, 100, 5)), "100+"],
        [*(f"{a} to {a + 4} years" for a in range(0, 100, 5)), "100 years and over"],
        [f"({a}, {a + 5}]" for a in range(0, 150, 5)],
    ],
)
def test_ranges_are_a_factor(build, labels):
    data = groups(labels)
    design, expected = build("y ~ .", data), patsy.dmatrix("age", data)
    assert design.names == expected.design_info.column_names
    assert_array_equal(design.exog, expected)


def test_ranges_as_the_response(build):
    assert build("age ~ y", groups(["<65", ">=65"])).success == ">=65"


@pytest.mark.parametrize(
    "labels",
    [
        ["<0.5", "0.7", "1.2"],
        ["<5", "12", "30", ">100"],
        ["(1,200)", "(300)"],
        [f"<{v}" for v in range(30)],
        [f"{year}-{month:02}" for year in (2020, 2021) for month in range(1, 13)],
    ],
)
def test_measurements_are_still_refused(build, labels):
    with pytest.raises(ValueError, match="should hold numbers") as error:
        build("y ~ age", groups(labels))
    assert "<" not in labels[0] or "Remove the symbols" not in str(error.value)
