"""The engine's plots, and the pieces that other plots share. Users' text is never read as math."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._lazy import require
from superlearner_h._messages import check_choice
from superlearner_h._text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, GRAY = "#0072b2", "#d55e00", "#009e73", "#777777"
_LEVEL_COLORS = {"cluster": BLUE, "pooled": ORANGE, "pooled+context": GREEN}
_MOST_ROWS, _LONG_LABEL = 40, 38


def height_for(rows: int) -> float:
    """Return the inches that a plot of this many labelled rows needs."""
    return 1.2 + 0.27 * max(rows, 3)


def prepare(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """Return the given axes, or new ones, in our plain style."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plots", "Plotting").subplots(
            figsize=(7, height), layout="constrained"
        )[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def shortened(text: object, most: int = _LONG_LABEL) -> str:
    """Cut the middle out of a long label, since names tend to differ at their ends."""
    text = " ".join(printable(text).split())
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def _in_two_lines(text: str) -> str:
    if len(text) <= 52:
        return text
    middle = len(text) // 2
    breaks = [index for index in range(middle - 6, middle + 7) if text[index - 1] in " ,_("]
    cut = min(breaks, key=lambda index: abs(index - middle), default=middle)
    return f"{text[:cut].rstrip()}\n{text[cut:]}"


def label_rows(ax: "Axes", names: Iterable[Any]) -> None:
    """Name the rows 0, 1, 2... from the top down. A long name takes two lines of small type."""
    labels = [shortened(name, 104) for name in names]
    ax.set_yticks(range(len(labels)), [_in_two_lines(text) for text in labels], parse_math=False)
    for tick, text in zip(ax.get_yticklabels(), labels, strict=True):
        if len(text) > _LONG_LABEL:
            tick.set(fontsize=7, linespacing=1)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e5e5e5")


def legend_above(ax: "Axes") -> None:
    """Put the legend where it hides no data."""
    legend = ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, columnspacing=1
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def intervals(ax: "Axes", centers: Any, lower: Any, upper: Any, colors: Any) -> None:
    """Draw a point with its interval on each row."""
    ax.hlines(range(len(centers)), lower, upper, colors=colors)
    ax.scatter(centers, range(len(centers)), c=colors, zorder=3)


def plot_weights(summary: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw weights as bars, grouped by level."""
    table = summary.sort_values(["level", "weight"], ascending=[True, False])
    ax = prepare(ax, height_for(len(table)))
    for level, color in _LEVEL_COLORS.items():
        if (rows := (table.level == level).to_numpy()).any():
            weights = table.weight[rows]
            bars = ax.barh(np.flatnonzero(rows), weights, color=color, label=f"{level} {weights.sum():.2f}")
            ax.bar_label(
                bars, [f"{w:.2f}" if w >= 0.005 else "" for w in weights], padding=3, fontsize="small"
            )
    label_rows(ax, table.index)
    ax.set(xlabel="Weight in the ensemble", xlim=(0, table.weight.max() * 1.15))
    legend_above(ax)
    return ax


def plot_risks(risks: pd.DataFrame, level: str, ax: "Axes | None") -> "Axes":
    """Draw risks, the least first, with the ensemble's marked."""
    check_choice("level", level, ["cluster", "individual"])
    table = risks.loc[level].sort_values("risk")
    ax, half = prepare(ax, height_for(len(table))), 1.96 * table.std_error
    colors = [ORANGE if name == "ensemble" else BLUE for name in table.index]
    intervals(ax, table.risk, table.risk - half, table.risk + half, colors)
    ax.axvline(table.risk["ensemble"], color=ORANGE, linewidth=0.8, linestyle=":")
    if table.risk.max() > 20 * table.risk.min() > 0:
        ax.set_xscale("log")
    label_rows(ax, table.index)
    ax.set_xlabel(f"Held-out {level}-level risk, with 95% interval")
    return ax


def plot_predictions(clusters: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw one dot per cluster, with area by size."""
    ax, crowded = prepare(ax, 5), len(clusters) > 1000
    areas = (4 + 50 * clusters["size"] / clusters["size"].max()) / (3 if crowded else 1)
    ax.scatter(
        clusters.prediction,
        clusters.observed,
        s=areas,
        color=BLUE,
        alpha=0.2 if crowded else 0.55,
        linewidths=0,
    )
    middle = clusters.prediction.mean()
    ax.axline((middle, middle), slope=1, color=GRAY, linewidth=1)
    ax.set(xlabel="Held-out prediction (larger dots are larger clusters)", ylabel="Observed cluster mean")
    return ax


def plot_importance(importance: pd.DataFrame, level: str, ax: "Axes | None") -> "Axes":
    """Draw the most important columns."""
    check_choice("level", level, ["cluster", "individual"])
    table = importance.nlargest(_MOST_ROWS, level)
    ax, half = prepare(ax, height_for(len(table))), 1.96 * table[f"{level}_std_error"]
    intervals(ax, table[level], table[level] - half, table[level] + half, BLUE)
    ax.axvline(0, color=GRAY, linewidth=1)
    label_rows(ax, table.index)
    shown = f"\n(the first {len(table)} of {len(importance)} columns)" * (len(table) < len(importance))
    ax.set_xlabel(f"Rise in {level}-level risk when permuted{shown}")
    return ax
