"""What the plots share. Nothing here changes matplotlib's global settings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from penreg._extras import require
from penreg._typing import Array
from penreg.report.markup import printable, to_latex

GREY, DARK = "0.72", "0.25"
_LONGEST_NAME = 36


def module(name: str = "") -> Any:
    """Import matplotlib, or one of its modules."""
    return require(f"matplotlib.{name}" if name else "matplotlib", "plot")


def axes(ax: Any, height: float = 4.0) -> Any:
    """Return `ax`, or else the axes of a new figure."""
    if ax is None:
        ax = module("pyplot").subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, module("axes").Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Name the other arguments, "
            "and pick one panel of a grid, as in ax=axes[0]."
        )
    return ax


def literal(name: object) -> str:
    """Return a name that matplotlib will draw as it is; a long one loses its middle."""
    text, settings, half = printable(str(name)), module().rcParams, _LONGEST_NAME // 2
    if len(text) > _LONGEST_NAME:
        text = f"{text[: half - 1]}...{text[2 - half :]}"
    if settings["text.usetex"]:
        return to_latex(text)
    return text.replace("$", r"\$") if settings["text.parse_math"] else text


def small_font() -> float:
    """Return the size of names, in points."""
    return module("font_manager").FontProperties(size="small").get_size_in_points()


def extent(ax: Any) -> tuple[float, float]:
    """Return the width and height of the axes, in points."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def capacity(ax: Any) -> int:
    """Count the names that fit above one another."""
    return max(int(extent(ax)[1] / (1.25 * small_font())), 1)


def legend(ax: Any, handles: Sequence[Any], names: Sequence[object], **options: Any) -> None:
    """Add a legend. Names are set afterwards, or a leading underscore would hide them."""
    box = ax.legend(handles, ["-"] * len(names), frameon=False, fontsize="small", **options)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(literal(name))


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Give a logarithmic axis a few plain numbers between `low` and `high`."""
    ticker, decades = module("ticker"), math.log10(high) - math.log10(low)
    if decades < 0.8:
        locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])  # these steps pass through 1
    else:
        steps = (1, 2, 5) if decades < 2.2 else (1, 3) if decades < 3.2 else (1,)
        locator = ticker.LogLocator(subs=steps, numticks=8)
    ticks = [t for t in locator.tick_values(low, high) if low / 1.001 <= t <= high * 1.001]
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(ticker.NullLocator())


def thin_ticks(ax: Any) -> None:
    """Keep every second or third tick of the horizontal axis, if their labels would collide."""
    ticks = ax.get_xticks()
    if len(ticks) < 2:
        return
    labels = [f"{tick:g}" for tick in ticks]
    pixels = ax.get_xaxis_transform().transform(np.column_stack([ticks, 0 * ticks]))[:, 0]
    room = np.abs(np.diff(pixels)).min() * 72 / ax.figure.dpi
    step = math.ceil(0.7 * ax.get_xticklabels()[0].get_fontsize() * max(map(len, labels)) / room)
    ax.set_xticks(ticks[::step], labels[::step])


def name_line_ends(ax: Any, x: float, ends: Array, names: Sequence[str], lines: list[Any]) -> None:
    """Write names to the right of `x`, inside the axes, each as near its line as there is room."""
    size, (width, height) = small_font(), extent(ax)
    texts = [literal(name) for name in names]
    room = min((0.62 * size * max(map(len, texts)) + 18) / width, 0.55)
    scale = ax.xaxis.get_transform()
    start, stop = scale.transform(np.array([ax.get_xlim()[0], x]))
    ax.spines["bottom"].set_bounds(ax.get_xlim()[0], x)
    ax.set_xlim(scale.inverted().transform(np.array([start, start + (stop - start) / (1 - room)])))

    (low, high), order, gap = ax.get_ylim(), np.argsort(ends), 1.25 * size / height
    stacked = gap * np.arange(len(ends))
    # Less the stack's own height, places that do not overlap are places that never fall.
    wanted = (ends[order] - low) / (high - low) - stacked
    rising = (np.maximum.accumulate(wanted) + np.minimum.accumulate(wanted[::-1])[::-1]) / 2
    places = np.clip(rising, gap / 2, 1 - gap / 2 - stacked[-1]) + stacked
    for i, place in zip(order, places, strict=True):
        colour = lines[i].get_color()
        leader = {"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (0, 0.5)}
        ax.annotate(
            texts[i],
            (x, ends[i]),
            (1 - room + 16 / width, place),
            textcoords="axes fraction",
            arrowprops=leader | {"shrinkA": 1, "shrinkB": 2, "patchA": None},
            color=colour,
            fontsize=size,
            va="center",
        )


def name_rows(ax: Any, names: Sequence[str]) -> None:
    """Label one row a name, from the top down."""
    ax.set_yticks(range(len(names)), [literal(name) for name in names], fontsize="small")
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def remark(ax: Any, text: str) -> None:
    """Say, above the axes, what the plot leaves out."""
    ax.set_title(text, loc="left", fontsize="small", color=DARK)
