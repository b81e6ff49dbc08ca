"""The last touches to a chosen fit: collinear columns, and digits that descent has lost."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penreg._typing import Array
from penreg.solvers.linear import independent
from penreg.solvers.solutions import Solution
from penreg.solvers.unpenalized import AIM, UnpenalizedFitter

#: The penalty's slope at some non-zero coefficients of a fit.
Slopes = Callable[[Solution, Array], Array]


def polish(fitter: UnpenalizedFitter, fit: Solution, slopes: Slopes) -> None:
    """Recover the digits that descent on the Gram matrix of ill-conditioned columns loses."""
    design, loss, kept = fitter.design, fitter.loss, fit.support
    grouped = design.layout.size[kept].max(initial=1) > 1
    if len(kept) >= design.n or grouped or design.is_vast(kept):
        return
    basis, scores = design.basis(kept), slopes(fit, kept) * np.sign(fit.coef[kept])
    if basis.back is None or len(basis.columns) < len(kept):
        return
    coef, slope = basis.from_columns(fit.coef[kept]), basis.back @ scores
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(6):
            gradient = basis.data @ loss.evaluate(coef @ basis.data)[1] + slope
            coef = coef - np.linalg.solve(loss.hessian(coef @ basis.data, basis.data), gradient)
        twin = replace(fit, coef=fit.coef.copy(), loss=loss.value(coef @ basis.data))
        twin.coef[kept] = basis.to_columns(coef)
        same = np.allclose(slopes(twin, kept) * np.sign(twin.coef[kept]), scores, 1e-9, 0)
        if same and np.abs(gradient).max() < AIM * fitter.reference:
            fit.coef, fit.loss = twin.coef, twin.loss


def drop_collinear(
    fitter: UnpenalizedFitter, fit: Solution, slopes: Slopes, weights: Array, box: Array | None
) -> list[int]:
    """Move along flat directions, which change neither the fit nor the penalty, to a zero.

    A move may end on a bound instead. Returns the columns that were set to zero.
    """
    design, dropped = fitter.design, list[int]()
    while True:
        kept = fit.inside(box)
        kept = kept[design.layout.size[kept] == 1]
        kept = kept[np.argsort(weights[kept] > 0, kind="stable")]
        gram = design.gram_of(kept)
        keep = independent(gram)
        if not keep.all():  # the columns themselves tell more than their Gram matrix
            keep = np.isin(kept, design.basis(kept).columns)
        if keep.all():
            return dropped
        last = int(np.argmin(keep))
        direction = np.append(-np.linalg.solve(gram[:last, :last], gram[:last, last]), 1.0)
        kept = kept[: last + 1]
        move, coef = -fit.coef[kept[last]] * direction, fit.coef[kept]
        ends = np.where((slopes(fit, kept) > 0) & (move * coef < 0), 0.0, np.copysign(np.inf, move))
        ends = ends if box is None else np.clip(ends, *box[:, kept])
        reach = np.divide(move, ends - coef, out=np.zeros(len(kept)), where=ends != coef)
        stop, end = (int(reach.argmax()), ends[reach.argmax()]) if reach.max() > 1 else (last, 0.0)
        fit.coef[kept] += move / max(reach.max(), 1.0)
        fit.coef[kept[stop]], fit.free = end, fit.free[fit.free != kept[stop]]
        dropped += [int(kept[stop])] * (not end)
