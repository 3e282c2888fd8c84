"""The plots of an ensemble's weights, and of its known clusters' effects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from superlearner_h._support import (
    BLUE,
    GRAY,
    GREEN,
    ORANGE,
    height_for,
    intervals,
    label,
    label_rows,
    legend_above,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LEVEL_COLORS = {"cluster": BLUE, "subcluster": GRAY, "pooled": ORANGE, "pooled+context": GREEN}
_MOST_NAMED = 40
_MOST_DRAWN = 1000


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


def plot_effects(effects: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw effects in order, with their ids if they are few, and an even selection if they are very many."""
    count = len(effects)
    drawn = np.unique(np.linspace(0, count - 1, _MOST_DRAWN).round().astype(int))
    table = effects.sort_values("effect", ascending=False).iloc[drawn]
    ax = prepare(ax, height_for(count) if count <= _MOST_NAMED else 5)
    lower, upper = table.effect - 1.96 * table.std_error, table.effect + 1.96 * table.std_error
    colors = np.where(lower * upper > 0, ORANGE, BLUE).tolist()
    if count <= _MOST_NAMED:
        intervals(ax, table.effect, lower, upper, colors)
        label_rows(ax, [", ".join(map(label, row)) for row in table.index.to_frame().itertuples(index=False)])
    else:
        ax.hlines(drawn + 1, lower, upper, colors=colors, linewidth=0.8, alpha=0.6)
        ax.scatter(table.effect, drawn + 1, c=colors, s=5, zorder=3)
        ax.set_ylabel(f"Rank among {count:,}" + (f" ({len(drawn):,} drawn)" if len(drawn) < count else ""))
        ax.invert_yaxis()
    ax.axvline(0, color=GRAY, linewidth=1)
    ax.set_xlabel("Shrunken effect on the mean outcome, with 95% interval (orange excludes 0)")
    return ax
