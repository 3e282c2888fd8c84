"""Plots of an evaluation."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._support import (
    BLUE,
    GRAY,
    ORANGE,
    check_choice,
    height_for,
    intervals,
    label,
    label_rows,
    legend_above,
    prepare,
    shortened,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 40
_MOST_COUNTED, _MOST_CURVES = 15, 10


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
    """Draw one dot per cluster, or per cluster and class, with area by size."""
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


def plot_confusion(counts: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw observed × predicted classes, with their counts if the classes are few."""
    shares = counts.to_numpy() / counts.to_numpy().sum(axis=1, keepdims=True).clip(1)
    ax, names = (
        prepare(ax, min(3.5 + 0.25 * len(counts), 14)),
        [shortened(label(each), 24) for each in counts],
    )
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(shares) if len(counts) <= _MOST_COUNTED else []:
        color, text = "white" if share > 0.6 else "black", f"{counts.iloc[row, column]:,}"
        ax.text(column, row, text, ha="center", va="center", color=color, fontsize="small")
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if max(map(len, names)) * len(names) > 50 else {}
    ax.set_xticks(range(len(names)), names, parse_math=False, **slant)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.figure.colorbar(image, ax=ax, label="Share of the observed class")
    ax.set(xlabel="Held-out prediction", ylabel="Observed class")
    return ax


def plot_calibration(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw a curve for a binary outcome, or one for each of the commonest classes."""
    curves = {None: table}
    if table.index.nlevels > 1:
        commonest = (table.rows * table.observed).groupby("class", sort=False).sum().nlargest(_MOST_CURVES)
        curves = {each: table.loc[each] for each in table.index.unique("class") if each in commonest.index}
    ax = prepare(ax, 5)
    named: list[tuple[Any, str]] = []
    for name, bins in curves.items():
        line = ax.errorbar(
            bins.predicted, bins.observed, 1.96 * bins.std_error, marker="o", ms=4, elinewidth=0.7
        )
        named += [] if name is None else [(line, shortened(label(name), 24))]
    ax.axline((0, 0), slope=1, color=GRAY, linewidth=1)
    ax.set(xlabel="Held-out probability", ylabel="Observed share, with 95% interval")
    if named:
        legend_above(ax, named)
    return ax
