"""The plot of an ensemble's weights."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from superlearner_h._support import BLUE, GREEN, ORANGE, height_for, label_rows, legend_above, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LEVEL_COLORS = {"cluster": BLUE, "pooled": ORANGE, "pooled+context": GREEN}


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
