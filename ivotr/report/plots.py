"""Draw plain tables on matplotlib axes. Shapes and shades carry the meaning, never colour."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.errors import IvotrError

INK, MID, SHADE = "0.1", "0.5", "0.84"
SIZE = 7, 4.2  # Inches, to fit a page's width.


@dataclass(frozen=True)
class Scale:
    """An axis: its title, grid positions, the data's positions, and tick labels for a factor."""

    title: str
    grid: Array
    data: Array
    labels: list[str] | None = None
    dated: bool = False


@dataclass(frozen=True)
class Box:
    """A node of a drawn tree: a question with its yes and no branches, or a decision."""

    text: str
    children: tuple[Box, ...] = ()
    shaded: bool = False


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise IvotrError("Plots need matplotlib. Install it, or ivotr's 'plot' extra.") from None
    ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def can_draw() -> bool:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        return False
    return True


def as_png(draw: Callable[[Any], Any]) -> bytes:
    """Give the picture that `draw` makes on some axes. It opens no window, and leaves no figure."""
    from matplotlib.figure import Figure

    figure, picture = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    ax = figure.subplots()
    ax.spines[["top", "right"]].set_visible(False)
    draw(ax)
    figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    return picture.getvalue()


def _literal(text: object) -> str:
    """Stop matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _label(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    ax.set_title(_literal(textwrap.fill(title, 75)), loc="left", fontsize="medium")
    ax.set(xlabel=_literal(x), ylabel=_literal(y))
    return ax


def _ticks(axis: Any, scale: Scale) -> None:
    if scale.dated:
        axis.axis_date()
    if scale.labels is not None:
        crowded = axis.axis_name == "x" and sum(map(len, scale.labels)) > 60
        axis.set_ticks(
            scale.grid, [_literal(label) for label in scale.labels], rotation=90 if crowded else 0
        )


def _legend(ax: Any, handles: list[Any], labels: list[str]) -> None:
    ax.legend(
        handles,
        [_literal(label) for label in labels],
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        ncols=min(len(labels), 3),
        frameon=False,
        fontsize="small",
    )


def _named_rows(ax: Any, names: pd.Series) -> Array:
    places = np.arange(len(names))
    ax.set_yticks(places, [_literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return places


def intervals(ax: Any, table: pd.DataFrame, measure: str) -> Any:
    places = _named_rows(ax, table["term"])
    ax.hlines(places, table["conf_low"], table["conf_high"], color=INK)
    ax.plot(table["estimate"], places, "o", color=INK)
    ax.grid(axis="x", color="0.92")
    return _label(ax, "Estimates with 95% intervals", measure)


def forest(ax: Any, table: pd.DataFrame, overall: float | None, title: str, measure: str) -> Any:
    places, weak = _named_rows(ax, table["term"]), table["weak"].to_numpy()
    ax.axvline(0, color=MID, linewidth=0.8, linestyle=":")
    handles = {}
    if overall is not None:
        handles["All rows"] = ax.axvline(overall, color=MID, linewidth=1, linestyle="--")
    ax.hlines(places, table["conf_low"], table["conf_high"], color=INK)
    ax.plot(table["estimate"][~weak], places[~weak], "s", color=INK)
    if weak.any():
        (handles["Weak instrument"],) = ax.plot(
            table["estimate"][weak], places[weak], "o", color=INK, markerfacecolor="white"
        )
    if handles:
        _legend(ax, list(handles.values()), list(handles))
    return _label(ax, title, measure)


def calibration(ax: Any, table: pd.DataFrame, title: str, measure: str) -> Any:
    ax.vlines(table["predicted"], table["conf_low"], table["conf_high"], color=INK)
    handles = ax.plot(table["predicted"], table["estimate"], "o", color=INK)
    middle = float(table["predicted"].mean())
    handles.append(ax.axline((middle, middle), slope=1, color=MID, linewidth=1, linestyle="--"))
    _legend(ax, handles, ["Estimated by the instrument", "As predicted"])
    return _label(ax, title, "Predicted effect", measure)


def stretches(ax: Any, table: pd.DataFrame, dose: str) -> Any:
    """Draw bars whose areas are the weights."""
    widths = table["high"] - table["low"]
    ax.bar(table["low"], table["weight"] / widths, widths, align="edge", color=SHADE, edgecolor=INK)
    ends = table["conf_low"] / widths, table["conf_high"] / widths
    ax.vlines(table["low"] + widths / 2, *ends, color=INK, linewidth=1)
    title = "Each step's weight in the compliers' effect, with 95% intervals"
    return _label(ax, title, dose, "Weight for each unit")


def violations(ax: Any, curves: dict[str, pd.DataFrame], title: str, x: str, y: str) -> Any:
    ax.axhline(0, color=MID, linewidth=0.8, linestyle=":")
    handles = []
    for curve, style in zip(curves.values(), ("-", "--")):
        band = curve["size"], curve["conf_low"], curve["conf_high"]
        ax.fill_between(*band, facecolor=MID, alpha=0.18, edgecolor=INK, linestyle=style)
        handles += ax.plot(curve["size"], curve["estimate"], color=INK, linestyle=style)
    ax.margins(x=0)
    _legend(ax, handles, list(curves))
    return _label(ax, title, x, y)


def bounds(ax: Any, table: pd.DataFrame, measure: str) -> Any:
    places = _named_rows(ax, table["term"])
    lines = ax.hlines(places, table["conf_low"], table["conf_high"], color=INK, linewidth=1)
    widths = table["upper"] - table["lower"]
    bars = ax.barh(places, widths, 0.3, table["lower"], color=SHADE, edgecolor=INK, zorder=2)
    ax.use_sticky_edges = False
    _legend(ax, [bars, lines], ["Bounds", "95% interval"])
    return _label(ax, "What the instrument alone can tell", measure)


def effect(ax: Any, scale: Scale, table: pd.DataFrame, measure: str) -> Any:
    ax.axhline(0, color=MID, linewidth=0.8, linestyle=":")
    if scale.labels is None:
        ax.fill_between(scale.grid, table["conf_low"], table["conf_high"], color=SHADE)
        ax.plot(scale.grid, table["estimate"], color=INK)
    else:
        ax.vlines(scale.grid, table["conf_low"], table["conf_high"], color=INK)
        ax.plot(scale.grid, table["estimate"], "o", color=INK)
        ax.set_xlim(-0.5, len(scale.grid) - 0.5)
    _ticks(ax.xaxis, scale)
    limits = "" if table["conf_low"].isna().all() else ", with 95% pointwise limits"
    title = f"Modelled effect by {scale.title}, averaged over other covariates{limits}"
    return _label(ax, title, scale.title, measure)


def gain(ax: Any, table: pd.DataFrame, measure: str) -> Any:
    share = 100 * table["share"]
    band = ax.fill_between(share, table["conf_low"], table["conf_high"], color=SHADE)
    ax.axhline(0, color=MID, linewidth=0.8, linestyle=":")
    (rule,) = ax.plot(share, table["estimate"], color=INK)
    (random,) = ax.plot(share, table["random"], color=INK, linestyle="--", linewidth=1)
    _legend(
        ax, [rule, band, random], ["By the rule for each share", "95% pointwise band", "At random"]
    )
    return _label(ax, "Cross-fitted gain over treating nobody", "Share treated (%)", measure)


def survival(ax: Any, curves: dict[str, pd.DataFrame], time: str, measure: str) -> Any:
    """Mark each estimate, and join them by lines: nothing is known of the steps between them."""
    handles, styles = [], zip(cycle(("-", "--", ":", "-.")), cycle("os^Dv"))
    for curve, (line, mark) in zip(curves.values(), styles):
        band = curve["time"], curve["conf_low"], curve["conf_high"]
        if len(curve) == 1:
            ax.vlines(*band, color=MID, linestyle=line)
        ax.fill_between(*band, facecolor=MID, alpha=0.18, edgecolor=INK, linestyle=line)
        handles += ax.plot(
            curve["time"], curve["estimate"], color=INK, linestyle=line, marker=mark, markersize=3
        )
    ax.set_xlim(left=0)
    ax.set_ylim(top=max(1.0, ax.get_ylim()[1]))
    _legend(ax, handles, list(curves))
    return _label(ax, "Survival under each regime, with 95% pointwise bands", time, measure)


def balance(ax: Any, table: pd.DataFrame, title: str) -> Any:
    places = _named_rows(ax, table["term"])
    ax.axvspan(-0.1, 0.1, color="0.93")
    ax.axvline(0, color=MID, linewidth=0.8)
    (raw,) = ax.plot(
        table["difference"], places, "o", color=INK, markerfacecolor="white", markersize=8
    )
    (weighted,) = ax.plot(table["weighted_difference"], places, "s", color=INK, markersize=4)
    _legend(ax, [raw, weighted], ["Raw", "Weighted by the model"])
    return _label(ax, title, "Difference in means, in standard deviations")


def _shades(count: int, darkest: str) -> list[str]:
    return [f"{grey:.2f}" for grey in np.linspace(1, float(darkest), count)]


def histograms(ax: Any, scale: Scale, groups: Array, labels: list[str], title: str) -> Any:
    """Draw the rows of some groups along one variable, each later group darker."""
    edges: Array = np.histogram_bin_edges(scale.data, 40)
    if scale.labels is not None:
        edges = np.arange(len(scale.labels) + 1) - 0.5
    parts = [scale.data[groups == level] for level in range(len(labels))]
    shades = _shades(len(labels), MID)
    bars = ax.hist(parts, edges, stacked=True, color=shades, edgecolor=INK, linewidth=0.5)[2]
    _ticks(ax.xaxis, scale)
    _legend(ax, [group[0] for group in bars], labels)
    return _label(ax, title, scale.title, "Rows")


def regions(
    ax: Any, x: Scale, y: Scale, treated: Array, decisions: Array, labels: list[str], title: str
) -> Any:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    last = len(labels) - 1
    shades = _shades(len(labels), SHADE if last == 1 else "0.62")
    ax.pcolormesh(
        x.grid,
        y.grid,
        treated,
        cmap=ListedColormap(shades),
        vmin=0,
        vmax=last,
        shading="nearest",
        rasterized=True,
    )
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, (2, len(decisions)))
    across, up = (s.data + j if s.labels else s.data for s, j in zip((x, y), jitter))
    marks = [
        ax.plot(
            across[decisions == level], up[decisions == level], mark, color=color, markersize=3
        )[0]
        for level, mark, color in zip(range(len(labels)), "xo^s+vD*", [MID, *[INK] * last])
    ]
    _ticks(ax.xaxis, x)
    _ticks(ax.yaxis, y)
    keys = {f"Region of {labels[k]}": Patch(color=shades[k]) for k in np.unique(treated) if k}
    keys |= {f"Rule gives {labels[k]}": marks[k] for k in np.unique(decisions)}
    _legend(ax, list(keys.values()), list(keys))
    return _label(ax, title, x.title, y.title)


def jumps(ax: Any, panels: Mapping[str, Sequence[Any]], at: float, running: str, title: str) -> Any:
    """Draw a panel for each response, with each side's binned means and its curve."""
    ax.set_axis_off()
    for place, (name, sides) in enumerate(panels.items()):
        panel = ax.inset_axes([0.56 * place, 0.0, 0.44, 1.0])
        panel.spines[["top", "right"]].set_visible(False)
        panel.axvline(at, color=MID, linestyle="--", linewidth=1)
        for side in sides:
            panel.plot(at + side.centres, side.means, "o", color=MID, markersize=4)
            panel.plot(at + side.grid, side.curve, color=INK)
        _label(panel, "", running, name)
    return _label(ax, title)


def tree(ax: Any, root: Box, title: str) -> Any:
    def size(box: Box) -> int:
        return sum(map(size, box.children)) or 1

    leaves, depths = size(root), []

    def draw(box: Box, first: float, depth: int) -> float:
        depths.append(depth)
        starts = [first, first + size(box.children[0])] if box.children else []
        below = [draw(child, start, depth + 1) for child, start in zip(box.children, starts)]
        here = float(np.mean(below)) if below else first + 0.5
        for place, answer in zip(below, ("yes", "no")):
            ax.plot([here, place], [depth, depth + 1], color=MID, linewidth=1)
            plain = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text((here + place) / 2, depth + 0.5, answer, ha="center", va="center", bbox=plain)
        width = max(10, 70 * size(box) // leaves)
        text = "\n".join(textwrap.fill(line, width) for line in box.text.splitlines())
        frame = {"boxstyle": "round,pad=0.4", "facecolor": SHADE if box.shaded else "white"}
        font = "x-small" if leaves > 4 else "medium"
        ax.text(here, depth, _literal(text), ha="center", va="center", bbox=frame, fontsize=font)
        return here

    draw(root, 0.0, 0)
    ax.set(xlim=(0, leaves), ylim=(max(depths) + 0.4, -0.4))
    ax.set_axis_off()
    return _label(ax, title)
