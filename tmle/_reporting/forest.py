"""Plots of several effects: forest plots, and the estimate against a shift in the missing outcomes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from superlearner_h._support import (
    BLUE,
    GRAY,
    ORANGE,
    height_for,
    intervals,
    label_rows,
    legend_above,
    prepare,
    shortened,
)
from tmle._results import Effects, SubgroupEffects, facts_of, findings_of, subgroup_sizes

from .tables import row_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NULLS = {"difference": 0, "ratio": 1, "odds_ratio": 1, "win_probability": 0.5}
_COLUMN_POINTS = 46


def plot_several(effects: Effects, ax: "Axes | None") -> "Axes":
    """Draw the effects. Several outcomes have their simultaneous intervals too."""
    facts, table = facts_of(effects), effects.table
    axis = f"{shortened(facts.axis)} ({100 * facts.settings.confidence:g}% interval)"
    if facts.topic == "sensitivity":
        return _plot_shifts(table.sort_index(), effects.tipping_point, axis, ax)
    if facts.topic == "compliers":  # uptake is on another scale
        table = table.drop("uptake")
    ax = _forest(table, facts.sizes, facts.contrast.kind, axis, ax)
    if facts.topic == "outcomes" and len(table) > 1:
        wide = effects.simultaneous()
        ax.hlines(
            range(len(wide)),
            wide.ci_lower,
            wide.ci_upper,
            GRAY,
            linewidth=0.7,
            label="simultaneous",
            zorder=1,
        )
        legend_above(ax)
    return ax


def plot_subgroups(effects: SubgroupEffects, ax: "Axes | None") -> "Axes":
    """Draw each subgroup's effect."""
    first = next(iter(effects.results.values()))
    name = effects.contrast.replace("_", " ").capitalize()
    outcome = shortened(findings_of(first).words.outcome)
    axis = f"{name} in {outcome} ({100 * first.confidence:g}% interval)"
    ax = _forest(effects.table, subgroup_sizes(effects), effects.contrast, axis, ax)
    ax.set_ylabel(shortened(effects.by, 24), parse_math=False)
    return ax


def _forest(
    table: pd.DataFrame, sizes: pd.DataFrame | None, kind: str, axis: str, ax: "Axes | None"
) -> "Axes":
    ax = prepare(ax, height_for(len(table) + 1))
    limits = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    low, high = np.sort(limits[np.isfinite(limits)])[[0, -1]]
    # An interval without limits runs past all the others.
    lower, upper = np.nan_to_num(
        limits[:, 1:].T, neginf=low - (high - low) / 2, posinf=high + (high - low) / 2
    )
    intervals(ax, table.estimate, lower, upper, BLUE)
    for row in np.flatnonzero(np.isinf(limits[:, 2])):
        ax.scatter(lower[row], row, c=BLUE, marker="<")
        ax.scatter(upper[row], row, c=BLUE, marker=">")
    if kind in NULLS:
        ax.axvline(NULLS[kind], color="black", linewidth=0.8)
    label_rows(ax, map(row_name, table.index))
    ax.set_xlabel(axis, parse_math=False)
    for place, (name, counts) in enumerate(() if sizes is None else sizes.items(), 1):
        cells = [name, *("" if np.isnan(count) else f"{count:,.0f}" for count in counts)]
        for line, cell in zip([-0.85, *range(len(counts))], cells, strict=True):
            ax.annotate(
                cell, (1, line), (place * _COLUMN_POINTS, 0), ax.get_yaxis_transform(), "offset points",
                annotation_clip=False, ha="right", va="center", fontsize=8.5,
            )  # fmt: skip
    return ax


def _plot_shifts(table: pd.DataFrame, tipping_point: float | None, axis: str, ax: "Axes | None") -> "Axes":
    ax = prepare(ax, 3.6)
    ax.fill_between(table.index, table.ci_lower, table.ci_upper, color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(table.index, table.estimate, "o-", color=BLUE, markersize=3, label="estimate")
    ax.axhline(0, color="black", linewidth=0.8)
    if tipping_point is not None:
        ax.axvline(tipping_point, color=ORANGE, linestyle=":", label="tipping point")
    ax.set_xlabel(f"{str(table.index.name).capitalize()} of the treated arm's missing outcomes")
    ax.set_ylabel(axis.replace(" (", "\n("), parse_math=False)
    legend_above(ax)
    return ax
