"""The plots. Each draws on the axes that it is given, or on a new figure, and returns them."""

import math
from typing import Any

import numpy as np
import pandas as pd

from penreg._options import number
from penreg._typing import Array
from penreg.inference.wald import critical_value
from penreg.report import drawing, markup, summary
from penreg.report.drawing import DARK, GREY
from penreg.report.record import ColumnNames, FitRecord, PathRecord

_MOST_NAMES = 12  # at the ends of a path's lines, unless more are selected
_MOST_ROWS = 40
MOST_CURVES = 10  # in a legend


def coefficient_path(trace: PathRecord, labels: ColumnNames, ax: Any, shape: float | None) -> Any:
    """Draw each standardized coefficient along the path."""
    sizes = trace.sizes(labels)
    rows, title = _branch(trace, shape)
    x, rows = _positions(trace, sizes, rows)
    ax = drawing.axes(ax)
    slopes = np.flatnonzero(labels.is_slope(trace.columns) & trace.coef[rows].any(axis=0))
    coef = trace.coef[np.ix_(rows, slopes)] * trace.spread[slopes]
    chosen = _chosen(trace, sizes, rows)
    selected = np.zeros(len(slopes), bool) if chosen is None else coef[_nearest(x, chosen)] != 0
    # Columns that enter early and stay have the largest area under their lines.
    order = np.lexsort((-np.abs(coef).sum(axis=0), ~selected))
    most = len(slopes) if len(slopes) <= 20 else max(_MOST_NAMES, selected.sum())
    named, rest = np.split(order, [min(most, drawing.capacity(ax))])

    if chosen is not None:
        title += f"; chosen at {chosen:.3g}"
    ax.plot([x[0], x[-1]], [0, 0], color=GREY, lw=0.6)
    if len(rest):
        segments = np.stack(np.broadcast_arrays(x, coef[:, rest].T), axis=-1)
        ax.add_collection(
            drawing.module("collections").LineCollection(segments, color=GREY, lw=0.5)
        )
        title += f"; {len(named)} of {len(slopes):,} lines are named"
    marker = "o" if len(x) == 1 or np.isnan(trace.lam[0]) else ""
    lines = [ax.plot(x, coef[:, j], lw=1.4, marker=marker, ms=3)[0] for j in named]
    _path_axis(ax, trace, x, chosen)
    if len(named):
        names = [labels.names[j] for j in trace.columns[slopes[named]]]
        drawing.name_line_ends(ax, x[-1], coef[-1, named], names, lines)
    drawing.thin_ticks(ax)
    ax.set_ylabel("Standardized coefficient")
    drawing.remark(ax, title)
    return ax


def _branch(trace: PathRecord, shape: float | None) -> tuple[Array, str]:
    """Return the rows of one shape, and their description."""
    if trace.shape_name is None or np.isnan(trace.shape).all():
        if shape is not None:
            raise ValueError(f"A {trace.selector} path has no shape. Leave shape out.")
        return np.arange(len(trace.lam)), trace.selector
    if shape is not None:
        shape = number("shape", shape, lambda _: True, f"a value of {trace.shape_name}")
    elif trace.chosen is not None and not math.isnan(trace.chosen["shape"]):
        shape = trace.chosen["shape"]
    else:
        shape = np.unique(trace.shape)[len(np.unique(trace.shape)) // 2]
    shape = trace.shape[_nearest(trace.shape, shape)]
    title = f"{trace.selector}, {trace.shape_name} = {shape:.3g}"
    return np.flatnonzero(trace.shape == shape), title


def _nearest(values: Array, target: Any) -> int:
    return int(np.argmin(np.abs(values - target)))


def _positions(trace: PathRecord, sizes: Array, rows: Array) -> tuple[Array, Array]:
    """Return lam, or a subset search's sizes, and the rows in their order from left to right."""
    if not np.isnan(trace.lam[0]):
        return trace.lam[rows], rows
    rows = rows[np.argsort(sizes[rows], kind="stable")]
    return sizes[rows], rows


def _chosen(trace: PathRecord, sizes: Array, rows: Array) -> float | None:
    """Return the position of the chosen fit, if it belongs with these rows."""
    chosen = trace.chosen
    if chosen is None:
        return None
    if np.isnan(trace.lam[0]):
        return None if chosen["row"] is None else sizes[chosen["row"]]
    shape = trace.shape[rows[0]]
    on_axis = chosen["lam"] > 0 or not trace.lam.all()
    return chosen["lam"] if on_axis and (np.isnan(shape) or shape == chosen["shape"]) else None


def _path_axis(ax: Any, trace: PathRecord, x: Array, chosen: float | None) -> None:
    """Set up the horizontal axis, with the sparsest fits on the left, and mark the chosen one."""
    by_size = np.isnan(trace.lam[0])
    span = x if chosen is None else np.append(x, chosen)
    low, high = float(span.min()), float(span.max())
    if by_size or low == 0:
        ticks = drawing.module("ticker").MaxNLocator(8, integer=by_size).tick_values(low, high)
        ax.set_xticks(ticks[(low <= ticks) & (ticks <= high)])
        margin = 0.03 * (high - low or 1)
        limits = (low - margin, high + margin)
    else:
        ax.set_xscale("log")
        factor = (high / low) ** 0.03 if high > low else 1.5
        limits = (low / factor, high * factor)
        drawing.log_ticks(ax.xaxis, *((low, high) if high > low else limits))
    ax.set_xlim(limits if by_size else limits[::-1])
    ax.autoscale_view(scalex=False)
    ax.set_xlabel("Columns selected" if by_size else r"$\lambda$")
    if chosen is not None:
        ax.axvline(chosen, color=DARK, ls="--", lw=0.8)


def tuning_curve(trace: PathRecord, sizes: Array, table: dict[str, Array], ax: Any) -> Any:
    """Draw a rule's score along the path; over several shapes, as a heat map."""
    column, label = trace.rule_column, trace.rule_label
    if column is None or column not in table:
        column, label = "bic", "BIC"
    plain = "cv" if " of " not in str(label) else ""
    label = {plain: f"Deviance, {label}", "level": "Implied confidence level"}.get(column, label)
    score = np.where(np.isfinite(table[column]), table[column], np.nan)
    ax = drawing.axes(ax)
    if trace.shape_name and len(np.unique(trace.shape)) > 1:
        return _heat_map(ax, trace, score, drawing.literal(label))
    x, rows = _positions(trace, sizes, np.arange(len(score)))
    error = table[f"{column}_se"][rows] if f"{column}_se" in table else None
    if error is None:
        ax.plot(x, score[rows], marker="o", ms=2.5, lw=1)
    else:
        error = np.where(np.isfinite(error), error, np.nan)
        ax.errorbar(x, score[rows], error, marker="o", ms=2.5, lw=1, ecolor=GREY, elinewidth=0.8)
    _path_axis(ax, trace, x, _chosen(trace, sizes, rows))
    drawing.thin_ticks(ax)
    ax.set_ylabel(drawing.literal(label))
    if not np.isnan(trace.lam[0]):
        at = np.unique(np.linspace(0, len(x) - 1, 9).round().astype(int))
        top = ax.secondary_xaxis("top")
        top.set_xticks(x[at], [f"{size:,}" for size in sizes[at]], fontsize="small")
        top.tick_params(which="minor", top=False, labeltop=False)
        top.set_xlabel("Columns selected", fontsize="small")
    return ax


def _heat_map(ax: Any, trace: PathRecord, score: Array, label: str) -> Any:
    shapes = np.unique(trace.shape)
    # The worst fits would use up the colours, and leave the good ones all alike.
    row = trace.chosen["row"] if trace.chosen else None
    rising = row is not None and score[row] > np.nanmedian(score)  # as an AUC does
    low, high = np.nanquantile(score, [0.1, 1] if rising else [0, 0.9])
    norm = drawing.module("colors").PowerNorm(
        1.6 if rising else 0.6, low, high if high > low else low + 1
    )
    logarithmic = trace.lam.all()
    for place, shape in enumerate(shapes):  # each shape may have a grid of its own
        rows = np.flatnonzero(trace.shape == shape)
        x = np.log(trace.lam[rows]) if logarithmic else trace.lam[rows]
        half = np.diff(x) / 2 if len(x) > 1 else np.array([-0.2])
        edges = np.concatenate([x[:1] - half[0], x[:-1] + half[: len(x) - 1], x[-1:] + half[-1]])
        mesh = ax.pcolormesh(
            np.exp(edges) if logarithmic else edges,
            [place - 0.5, place + 0.5],
            score[rows][None],
            norm=norm,
            cmap="viridis" if rising else "viridis_r",
            rasterized=True,
        )
    _path_axis(ax, trace, trace.lam, None)
    if len(np.unique(trace.lam)) > 1:
        ax.set_xlim(ax.dataLim.intervalx[::-1])
    if trace.chosen is not None and trace.chosen["shape"] in shapes:
        where = trace.chosen["lam"], _nearest(shapes, trace.chosen["shape"])
        ax.plot(*where, marker="*", ms=13, color="white", mec="black", mew=0.8, clip_on=False)
    shown = np.arange(0, len(shapes), math.ceil(len(shapes) / 12))
    ax.set_yticks(shown, [f"{shape:.3g}" for shape in shapes[shown]])
    greek = trace.shape_name in ("tau", "gamma")
    ax.set_ylabel(rf"$\{trace.shape_name}$" if greek else drawing.literal(trace.shape_name))
    beyond = "max" if np.nanmax(score) > norm.vmax else "min" if rising else "neither"
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=beyond)
    drawing.thin_ticks(ax)
    return ax


def _row_axes(ax: Any, wanted: int) -> tuple[Any, int]:
    """Return axes for a row a name, and how many rows to draw on them."""
    most = _MOST_ROWS if ax is None else drawing.capacity(drawing.axes(ax))
    return drawing.axes(ax, 1.1 + 0.22 * max(min(wanted, most), 3)), most


def forest(
    record: FitRecord, df: float | None, ax: Any, exp: bool | None, alpha: float, miss: float
) -> Any:
    """Draw the selected coefficients with intervals at `miss`, labelled as those at `alpha`."""
    ratios, _ = record.shows_ratios(exp), critical_value(alpha)
    slopes = record.kept[record.labels.is_slope(record.kept)]
    ax, most = _row_axes(ax, len(slopes))
    shown = summary.strongest(record, slopes, most, most)
    margins = critical_value(miss, record.dfs(df, shown)) * record.errors[shown]
    values = record.params[shown] + np.outer([0, -1, 1], margins)
    values[0] = record.params[shown]  # even where there is no standard error
    with np.errstate(over="ignore"):
        exact = np.exp(values) if ratios else values
    # Ratios beyond these bounds would overflow the axis.
    centre, lower, upper = np.clip(exact, 1e-100, 1e100) if ratios else exact
    y = np.arange(len(shown))
    ax.axvline(float(ratios), color=GREY, lw=0.8)
    (dots,) = ax.plot(centre, y, "s", ms=4.5, zorder=3)
    ax.hlines(y, lower, upper, color=dots.get_color(), lw=1.4)
    if ratios and len(shown):
        ax.set_xscale("log")
        drawing.log_ticks(ax.xaxis, *ax.get_xlim())
    drawing.name_rows(ax, [record.labels.names[j] for j in shown])
    side = ax.secondary_yaxis("right")
    texts = ["{} ({}, {})".format(*(markup.number(v, 3) for v in row)) for row in exact.T]
    side.set_yticks(y, texts, fontsize="small")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    what = str(record.ratio_name).capitalize() if ratios else "Coefficient"
    ax.set_xlabel(f"{what}, " + drawing.literal(f"{100 * (1 - alpha):g}% interval"))
    if len(shown) < len(slopes):
        drawing.remark(ax, f"The {len(shown)} largest z values of {len(slopes):,} selected columns")
    elif not len(slopes):
        drawing.remark(ax, "No column was selected")
    return ax


def selection_frequency(record: FitRecord, frequency: Array, reps: int, ax: Any) -> Any:
    """Draw a bar for each column, from the most often selected down."""
    order = np.argsort(-frequency, kind="stable")
    order = order[record.labels.is_slope(order) & (order % record.labels.width == 0)]
    shown = order if len(order) <= _MOST_ROWS else order[frequency[order] > 0]
    ax, most = _row_axes(ax, len(shown))
    shown = shown[:most]
    kept, y = np.isin(shown, record.kept), np.arange(len(shown))
    kinds = [(kept, "C0", "kept by the fit"), (~kept, GREY, "dropped by the fit")]
    bars = {
        name: ax.barh(y[own], frequency[shown[own]], 0.7, color=colour)
        for own, colour, name in kinds
        if own.any()
    }
    drawing.name_rows(ax, [record.labels.column(j) for j in shown])
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2, "borderaxespad": 0}
    if bars:
        drawing.legend(ax, list(bars.values()), list(bars), **above)
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter(drawing.module("ticker").PercentFormatter(1))
    among = f"; top {len(shown)} of {len(order):,} columns" if len(shown) < len(order) else ""
    ax.set_xlabel(f"Selected, of {reps:,} replicates{among}")
    return ax


def survival(
    curves: pd.DataFrame, bands: Array | None, time_name: str, ax: Any, steps: bool, start: int = 1
) -> Any:
    """Draw one curve a column: survival, or from a `start` of 0 incidence.

    With `steps`, the rows are all the times at which curves move.
    """
    ax, order = drawing.axes(ax), curves.index.argsort()
    times = curves.index.to_numpy(float)[order]
    layers = np.array([curves.to_numpy(), *(() if bands is None else bands)])[:, order]
    if steps:
        times, layers = np.append(0.0, times), np.hstack([start + 0 * layers[:, :1], layers])
    few = curves.shape[1] <= MOST_CURVES
    look: dict[str, Any] = {"lw": 1.4} if few else {"lw": 0.6, "color": "C0", "alpha": 0.3}
    if steps:
        look["drawstyle"] = "steps-post"
    elif len(times) <= 20:
        look |= {"marker": "o", "ms": 3}
    lines = ax.plot(times, layers[0], **look)
    for place, line in enumerate(() if bands is None else lines):
        shade = {
            "color": line.get_color(),
            "alpha": 0.15,
            "lw": 0,
            "step": "post" if steps else None,
        }
        ax.fill_between(times, *layers[1:, :, place], **shade)
    if few and len(lines) > 1:
        drawing.legend(ax, lines, list(curves.columns), loc="best")
    ax.set(xlabel=drawing.literal(time_name), ylim=(0, 1.02 if start else None))
    ax.set_ylabel("Survival probability" if start else "Cumulative incidence")
    ax.set_xlim(left=0)
    return ax
