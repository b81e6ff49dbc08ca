"""Check the arguments of a fit, and turn names into arrays."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import choose, listing
from penreg._options import argument_for, flag, number, whole, workers
from penreg._typing import Array
from penreg.design import Design
from penreg.design.rows import cluster_ways
from penreg.fitting.options import FitOptions
from penreg.inference.sandwich import COV_TYPES, crossing
from penreg.losses.base import Loss
from penreg.penalties import (
    AdaptiveLasso,
    Bridge,
    ClippedL1,
    Dantzig,
    Garrote,
    Penalty,
    RelaxedLasso,
)
from penreg.results.data import ModelData
from penreg.solvers.problem import SolverOptions
from penreg.tuning import Screen


def read_options(data: ModelData[Any], **given: Any) -> FitOptions:
    """Check the arguments of `fit`, `fit_path` or `fit_subset`. One may lack some of them."""
    design, get, controls = data.design, given.get, read_controls(given)
    penalty = Penalty.resolve(get("penalty", "lasso"))
    weights = read_weights(design, get("unpenalized"), get("penalty_weights"))
    groups = read_groups(design, get("group_by"), weights)
    if (width := data.loss.width) > 1:
        _check_classes(penalty, get("bounds"))
        weights, groups = (
            np.repeat(weights, width),
            groups if groups is None else np.repeat(groups, width),
        )
    check_penalty(penalty, data.loss, len(weights), groups is not None, controls.method)
    rule, lams, scale = (
        data.read_rule(get("tune", "auto")),
        read_lams(get("lam")),
        read_scale(get("scale")),
    )
    if (get("cov_kwds") or {}).get("groups") is not None:
        data.check_rows("cov_kwds", "Name the clusters' column in the model's cluster=, or")
    cov_type, ways = read_covariance(design, get("cov_type", "sandwich"), get("cov_kwds"))
    clusters, crossed = [*ways, None, None][:2]
    screen, use_t = read_screen(get("screen")), flag("use_t", get("use_t", False))
    shared = (penalty, rule, weights, lams, groups, screen, scale, controls)
    if hierarchy := flag("hierarchy", get("hierarchy", False)):
        check_hierarchy(design, penalty, controls.method)
    errors: dict[str, Any] = {"cov_type": cov_type, "clusters": clusters, "crossed": crossed}
    options = FitOptions(*shared, **errors, use_t=use_t, hierarchy=hierarchy)
    if design.copies > 1 and (isinstance(penalty, Dantzig) or controls.method != "shooting"):
        raise ValueError(
            'Imputations are pooled for the default method, and other penalties than "dantzig". '
            'Leave method out, and use "lasso" or "tlp".'
        )
    if get("max_size") is not None:
        options = replace(options, max_size=whole("max_size", get("max_size"), 0))
    return options if get("bounds") is None else with_bounds(options, design, get("bounds"))


def _check_classes(penalty: Penalty, bounds: Any) -> None:
    """Refuse what rests on the sign of a coefficient, which depends on the baseline class."""
    if isinstance(penalty, Garrote):
        raise ValueError('The garrote keeps signs, which depend on the baseline. Use "alasso".')
    if bounds is not None:
        raise ValueError(
            "A multinomial model takes no bounds, since its coefficients depend on the baseline. "
            "Leave them out, or bound a logistic fit of one class against the rest."
        )


def _read_pair(pair: Any) -> tuple[float, float]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) == 2:
        ends = [far if e is None else e for e, far in zip(ends, (-math.inf, math.inf), strict=True)]
        real = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        if real and ends[0] <= ends[1] and ends[0] < math.inf and ends[1] > -math.inf:
            return float(ends[0]), float(ends[1])
    raise ValueError(
        f"A bound is a pair (lower, upper), with None for no limit, not {pair!r}. Pass one pair "
        'for all slopes, or a dict such as {"dose": (0, None)}.'
    )


def with_bounds(options: FitOptions, design: Design, given: Any) -> FitOptions:
    """Return the options with each coefficient's bounds, if the solver can keep them."""
    slopes, none = np.arange(len(design.names)) != design.intercept, (-math.inf, math.inf)
    if isinstance(given, Mapping):
        pairs = {name: _read_pair(pair) for name, pair in given.items()}
        bounds = np.array(_by_column("bounds", pairs, design, none)).reshape(-1, 2).T
    else:
        bounds = np.where(slopes, np.array(_read_pair(given))[:, None], np.array(none)[:, None])
    limited, weights, penalty = np.isfinite(bounds).any(axis=0), options.weights, options.penalty
    apart = (bounds[0] > 0) | (bounds[1] < 0)
    if options.is_unpenalized:
        weights = np.where(apart & (weights < math.inf), 0.0, weights)
    groups = np.arange(len(slopes)) if options.groups is None else options.groups
    refused = {
        "is the intercept, which takes no bounds. Leave it out": limited & ~slopes,
        "has bounds that exclude 0, where selection would put it. Name it in unpenalized=, or "
        "widen them": apart & (weights > 0),
        "has bounds, and so cannot be in a group. Give group_by as a dict without it": limited
        & (np.bincount(groups)[groups] > 1),
    }
    for why, columns in refused.items():
        if columns.any():
            raise ValueError(f"{design.names[columns.argmax()]!r} {why}.")
    if isinstance(penalty, Dantzig | Bridge | ClippedL1) or options.controls.method != "shooting":
        raise ValueError(
            'bounds need the default method, and another penalty than "dantzig", "bridge" or '
            '"clipped_l1". Leave method out, and use "lasso", "scad" or "tlp".'
        )
    return replace(options, bounds=bounds, weights=weights) if limited.any() else options


def check_hierarchy(design: Design, penalty: Penalty, method: str) -> None:
    """Refuse a hierarchy that is not known, or that the solver cannot keep."""
    if design.formula is None:
        raise ValueError("hierarchy=True reads the margins from a formula. Use from_formula().")
    if isinstance(penalty, Dantzig) or method != "shooting":
        raise ValueError(
            'hierarchy=True needs the default method, and another penalty than "dantzig". Leave '
            'method out, and use "lasso" or "tlp".'
        )


def read_lams(lam: Any) -> Array | None:
    """Return the distinct values of `lam`, falling."""
    if lam is None:
        return None
    values = np.atleast_1d(np.asarray(lam))
    wanted = "lam must be None (to tune), a number of at least 0, or a sequence of such numbers"
    if values.dtype.kind not in "fiu":
        meant = argument_for(lam)
        hint = f" Leave lam out, and pass {meant} to fit()." if meant else ""
        raise TypeError(f"{wanted}, not {lam!r}.{hint}")
    bad = values[~(np.isfinite(values) & (values >= 0))]
    if values.ndim != 1 or not values.size or len(bad):
        found = listing(bad.tolist()) if len(bad) else f"shape {values.shape}"
        raise ValueError(f"{wanted}, but has {found}.")
    values = values.astype(float)
    return values if (values[1:] < values[:-1]).all() else np.unique(values)[::-1].copy()


def _by_column(argument: str, values: Any, design: Design, filler: Any) -> list[Any]:
    """Return one value a column, from a mapping by name or a vector that may skip the intercept."""
    p = len(design.names)
    if isinstance(values, pd.Series) and values.index.inferred_type == "string":
        values = values.to_dict()
    if isinstance(values, Mapping):
        full = [filler] * p
        # Terms come first, so that one of their columns can differ.
        names = sorted(values, key=set(design.names).__contains__)
        for name, columns in zip(names, design.columns_named(argument, names), strict=True):
            for j in columns:
                full[j] = values[name]
        return full
    full = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if len(full) == p - 1 and design.intercept is not None:
        full.insert(design.intercept, filler)
    if len(full) != p:
        raise ValueError(
            f"{argument} needs one value for each of the {p:,} columns {listing(design.names)}, "
            "in that order. A dict by term or column needs no order."
        )
    return full


def read_weights(design: Design, unpenalized: Any, penalty_weights: Any) -> Array:
    """Return each column's multiplier of lam."""
    weights = np.ones(len(design.names))
    if penalty_weights is not None:
        weights = np.asarray(_by_column("penalty_weights", penalty_weights, design, 1.0))
        if weights.dtype.kind not in "fiub" or weights.ndim != 1 or not (weights >= 0).all():
            raise ValueError(
                "penalty_weights must be numbers of at least 0: 0 keeps a column in, and inf out."
            )
        weights = weights.astype(float)
    if unpenalized is not None:
        for columns in design.columns_named("unpenalized", unpenalized):
            weights[columns] = 0.0
    if design.intercept is not None:
        weights[design.intercept] = 0.0
    return weights


def read_groups(design: Design, group_by: Any, weights: Array) -> Array | None:
    """Return a code for each column's group. Unpenalized and excluded columns stand alone."""
    if group_by is None:
        return None
    if isinstance(group_by, str):
        choose("group_by", group_by, ("terms",))
        group_by = {name: name for name, columns in design.terms.items() if len(columns) > 1}
    labels = pd.Series(_by_column("group_by", group_by, design, None), dtype=object)
    codes = pd.factorize(labels)[0]
    alone = (codes < 0) | (weights == 0) | (weights == math.inf)
    codes[alone] = codes.max() + 1 + np.arange(alone.sum())
    first = np.unique(codes, return_index=True, return_inverse=True)
    uneven = weights != weights[first[1]][first[2]]
    if uneven.any():
        members = [design.names[j] for j in np.flatnonzero(codes == codes[np.argmax(uneven)])]
        raise ValueError(
            "The columns of a group need one penalty weight, but "
            f"{design.names[np.argmax(uneven)]!r} differs from the rest of its group. "
            f"Give {listing(members, 12)} the same weight."
        )
    return codes


def read_screen(screen: Any) -> Screen | None:
    """Return the screening step."""
    if screen is None or isinstance(screen, Screen):
        return screen
    if isinstance(screen, bool | np.bool_):
        return Screen() if screen else None
    return Screen(whole("screen", screen, 1))


def read_scale(scale: Any) -> float | str | None:
    """Return a known dispersion, "X2" or None."""
    if scale is None or isinstance(scale, str):
        return scale and choose("scale", scale, ("X2",))
    return number("scale", scale, lambda value: value > 0, 'a positive number or "X2"')


def read_controls(given: Mapping[str, Any]) -> SolverOptions:
    """Return the solver's settings."""
    maxiter, tol = given.get("maxiter"), given.get("tol")
    return SolverOptions(
        flag("standardize", given.get("standardize", True)),
        choose("method", given.get("method", "shooting"), ("shooting", "lqa", "lsa")),
        None if maxiter is None else whole("maxiter", maxiter, 1),
        None if tol is None else number("tol", tol, lambda t: 0 < t < 1, "between 0 and 1"),
        *workers(given.get("n_jobs"), given.get("progress")),
    )


def check_penalty(penalty: Penalty, loss: Loss, p: int, grouped: bool, method: str) -> None:
    """Refuse a penalty that has no meaning with the other arguments."""
    if isinstance(penalty, Dantzig) and not loss.is_quadratic:
        raise ValueError(
            "The Dantzig selector is for Gaussian models with the identity link. "
            'Use penalty="lasso", its nearest relative.'
        )
    if isinstance(penalty, Dantzig) and method != "shooting":
        raise ValueError("The Dantzig selector is a linear program. Leave method out.")
    if isinstance(penalty, RelaxedLasso) and method != "shooting":
        raise ValueError("The relaxed lasso needs the default method. Leave method out.")
    if grouped and isinstance(penalty, Dantzig | Garrote):
        raise ValueError(
            f"The {penalty.label} penalty has no grouped form. "
            'Use "lasso", "alasso", "scad", "mcp" or "tlp", or leave group_by out.'
        )
    initial = penalty.initial if isinstance(penalty, AdaptiveLasso) else ""
    if not isinstance(initial, str) and len(initial) != p:
        raise ValueError(
            f"initial has {len(initial)} values, but the model has {p} columns with any "
            "intercept. Pass the params of an earlier fit."
        )


def read_covariance(design: Design, cov_type: Any, cov_kwds: Any) -> tuple[str, list[Array]]:
    """Return the kind of covariance, and up to two sets of clusters, the coarser first."""
    cov_type, options = choose("cov_type", cov_type, COV_TYPES), dict(cov_kwds or {})
    groups = options.pop("groups", None)
    ways = [design.rows[name] for name in ("cluster", "cluster2") if name in design.rows]
    if options:
        raise ValueError(f'cov_kwds takes only "groups", but has {listing(options)}.')
    if groups is not None:
        if cov_type != "cluster":
            raise ValueError(
                f'cov_kwds has groups, which need cov_type="cluster", not "{cov_type}".'
            )
        ways = [design.align("groups", part) for part in cluster_ways(groups)]
    if not ways and cov_type == "cluster":
        raise ValueError(
            'cov_type="cluster" needs labels: pass cov_kwds={"groups": ...}, or cluster= to '
            "the model."
        )
    if ways and cov_type == "HC3":
        raise ValueError(
            'HC3 corrects single rows, but there are clusters. Use cov_type="sandwich".'
        )
    ways = sorted((np.unique(way, return_inverse=True)[1] for way in ways), key=np.max)
    if ways and not ways[0].any():
        given = ["cluster"] * ("cluster" in design.rows) + ["cov_kwds"] * (groups is not None)
        given += ["cov_type"] * (cov_type == "cluster")
        raise ValueError(
            f"All rows are in one cluster. Give at least two, or leave {' and '.join(given)} out."
        )
    nested = len(ways) == 2 and crossing(*ways).max() == ways[1].max()
    return cov_type, ways[:1] if nested else ways
