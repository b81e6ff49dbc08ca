"""Figures of several panels: effects by variable, and residuals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from penreg._typing import Array
from penreg.inference.smoothing import smooth
from penreg.report import drawing
from penreg.report.drawing import DARK, GREY, literal

_MOST_POINTS = 20_000


class Line(NamedTuple):
    """Predictions with the ends of their intervals."""

    label: str | None
    centre: Array
    lower: Array
    upper: Array


class Panel(NamedTuple):
    """Lines along the values or the labels of a variable: one for each level of a partner."""

    name: str
    x: Array | list[str]
    lines: list[Line]
    partner: str | None


def _grid(count: int, across: int, **shared: bool) -> tuple[Any, list[Any]]:
    down = max(math.ceil(count / across), 1)
    size = (max(3.1 * across, 5), 2.6 * down + 0.3)
    figure, grid = drawing.module("pyplot").subplots(
        down, across, figsize=size, layout="constrained", squeeze=False, **shared
    )
    for ax in grid.flat[count:]:
        ax.remove()
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def effects(panels: Sequence[Panel], label: str, ratios: bool, alpha: float) -> Any:
    """Draw the panels on one vertical scale."""
    across = 2 if len(panels) == 4 else min(max(len(panels), 1), 3)
    figure, axes = _grid(len(panels), across, sharey=True)
    for ax, panel in zip(axes, panels, strict=True):
        handles = [_draw(ax, panel, place) for place in range(len(panel.lines))]
        ax.set_xlabel(literal(panel.name))
        if panel.partner is not None:
            drawing.legend(ax, handles, [line.label for line in panel.lines], loc="best")
            ax.get_legend().set_title(literal(panel.partner), prop={"size": "small"})
        if ratios:
            ax.axhline(1, color=GREY, lw=0.8, zorder=0)
    if ratios and axes:
        axes[0].set_yscale("log")
        drawing.log_ticks(axes[0].yaxis, *axes[0].get_ylim())
    for ax in axes[::across]:
        ax.set_ylabel(literal(label))
    said = f"Other variables held typical; {100 * (1 - alpha):g}" + literal("% intervals")
    figure.suptitle(said if axes else "No variable was selected", fontsize="small", color=DARK)
    return figure


def _draw(ax: Any, panel: Panel, place: int) -> Any:
    _, centre, lower, upper = panel.lines[place]
    colour = f"C{place}"
    if not isinstance(panel.x, list):
        ax.fill_between(panel.x, lower, upper, color=colour, alpha=0.18, lw=0)
        return ax.plot(panel.x, centre, color=colour, lw=1.4)[0]
    ticks, count = np.arange(len(panel.x)), len(panel.lines)
    x = ticks + 0.5 * (place - (count - 1) / 2) / count
    ax.vlines(x, lower, upper, color=colour, lw=1.4)
    step = math.ceil(len(ticks) / 16)
    names = [literal(name) for name in panel.x[::step]]
    tilted = {"rotation": 45, "ha": "right"} if max(map(len, names)) * len(names) > 30 else {}
    ax.set_xticks(ticks[::step], names, fontsize="small", **tilted)
    ax.set_xlim(-0.6, len(ticks) - 0.4)
    return ax.plot(x, centre, "o", ms=4.5, color=colour)[0]


def calibration(curves: dict[str, list[Array]], ax: Any) -> Any:
    """Draw each curve, apparent and corrected, with the spread of the predictions below."""
    ax, handles, names = drawing.axes(ax, 4.8), [], []
    for place, (label, (grid, apparent, corrected, spread)) in enumerate(curves.items()):
        look = {"color": f"C{place}", "marker": "" if np.ptp(grid) else "o"}
        handles += ax.plot(grid, corrected, lw=1.6, **look) + ax.plot(
            grid, apparent, ":", lw=1.1, **look
        )
        names += [
            f"{label}, {way}" if len(curves) > 1 else way for way in ("corrected", "apparent")
        ]
        below = {
            "transform": ax.get_xaxis_transform(),
            "color": f"C{place}",
            "lw": 0.4,
            "alpha": 0.6,
        }
        ax.vlines(spread, 0.025 * place, 0.025 * place + 0.02, **below)
    low, high = np.sort([*ax.get_xlim(), *ax.get_ylim()])[[0, -1]]
    handles += ax.plot([low, high], [low, high], color=GREY, lw=0.8, zorder=0)
    drawing.legend(ax, handles, [*names, "ideal"], loc="upper left")
    what = literal(next(iter(curves))) if len(curves) == 1 else "risk"
    ax.set(
        xlim=(low, high), ylim=(low, high), xlabel=f"Predicted {what}", ylabel=f"Observed {what}"
    )
    return ax


def residuals(eta: Array, values: Array, name: str, leverage: pd.Series, cooks: pd.Series) -> Any:
    """Draw four panels, and name the three rows with the largest Cook's distance."""
    figure, axes = _grid(4, 2)
    n, distance = len(eta), np.nan_to_num(cooks.to_numpy())
    normal = special.ndtri((values.argsort().argsort() + 0.5) / n)
    panels = [
        (eta, values, "Linear predictor", name),
        (normal, values, "Normal quantile", name),
        (eta, np.sqrt(np.abs(values)), "Linear predictor", "Root of the residual's size"),
        (leverage.to_numpy(), cooks.to_numpy(), "Leverage", "Cook's distance"),
    ]
    worst = np.argsort(-distance)[:200]
    extreme = np.argsort(-np.abs(values))[:200]
    shown = np.unique(np.r_[0 : n : math.ceil(n / _MOST_POINTS), worst, extreme])
    for ax, (x, y, across, up) in zip(axes, panels, strict=True):
        ax.plot(x[shown], y[shown], "o", ms=3 if n < 2000 else 1, alpha=0.5, mew=0)
        ax.set(xlabel=across, ylabel=up)
        if x is eta and np.ptp(eta) > 0:
            grid = np.linspace(x.min(), x.max(), 60)
            ax.plot(grid, smooth(x, y, np.ones(n), grid), color="C3", lw=1.2)
        for row in worst[:3]:
            place = {"xytext": (3, 2), "textcoords": "offset points", "fontsize": "x-small"}
            ax.annotate(literal(cooks.index[row]), (x[row], y[row]), **place)
    axes[0].axhline(0, color=GREY, lw=0.8, zorder=0)
    axes[1].axline((0, 0), slope=1, color=GREY, lw=0.8, zorder=0)
    if len(shown) < n:
        said = f"{len(shown):,} of {n:,} rows are drawn, the most extreme among them"
        figure.suptitle(said, fontsize="small", color=DARK)
    return figure
