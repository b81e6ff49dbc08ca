"""Read linear hypotheses, in the forms that statsmodels' tests take."""

from typing import Any

import numpy as np
import patsy

from penreg._typing import Array


def read_contrasts(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of `R @ params == q`, from text, a matrix, or a pair of the two arrays."""
    try:
        found = patsy.DesignInfo(names).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nUse the names in `params`, as in "
            f"'{names[-1]} = 0', or a matrix of {len(names):,} columns."
        ) from None
    return np.asarray(found.coefs), np.asarray(found.constants).ravel()
