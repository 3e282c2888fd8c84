"""Plots of an evaluation."""

from typing import TYPE_CHECKING

import pandas as pd

from superlearner_h._support import (
    BLUE,
    GRAY,
    ORANGE,
    check_choice,
    height_for,
    intervals,
    label_rows,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 40


def plot_risks(risks: pd.DataFrame, level: str, ax: "Axes | None") -> "Axes":
    """Draw risks, the least first, with the ensemble's marked."""
    check_choice("level", level, list(risks.index.unique("level")))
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
    check_choice("level", level, list(importance.columns[::2]))
    table = importance.nlargest(_MOST_ROWS, level)
    ax, half = prepare(ax, height_for(len(table))), 1.96 * table[f"{level}_std_error"]
    intervals(ax, table[level], table[level] - half, table[level] + half, BLUE)
    ax.axvline(0, color=GRAY, linewidth=1)
    label_rows(ax, table.index)
    part = f"\n(the first {len(table)} of {len(importance)} columns)" if len(table) < len(importance) else ""
    ax.set_xlabel(f"Rise in {level}-level risk when permuted{part}")
    return ax
