"""Plots over time: the diagram of clusters by periods, and the effect since the switch."""

from typing import TYPE_CHECKING

import numpy as np

from superlearner_h._support import (
    BLUE,
    GRAY,
    ORANGE,
    InputError,
    label,
    label_rows,
    legend_above,
    prepare,
    shortened,
)
from tmle._results import Findings

from .plots import arm_colors, arm_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_TICKS = 24, 12


def plot_design(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw the clusters in the order of their exposure. Periods that were not compared are pale."""
    from matplotlib.colors import to_rgba

    if isinstance(diagram := found.diagram, InputError):
        raise diagram
    layout, compared = diagram
    exposed = layout.ge(0) & layout.lt(len(found.arms) - 1)
    starts = np.where(exposed.any(axis=1), exposed.to_numpy().argmax(axis=1), layout.shape[1])
    layout = layout.iloc[np.lexsort([-exposed.sum(axis=1), starts])]
    colors, names = [*arm_colors(found), GRAY], [*arm_names(found), "baseline"]
    image = np.array([to_rgba(color) for color in colors])[layout.fillna(0).to_numpy(dtype=int)]
    image[..., 3] = layout.notna() * np.where(layout.columns.isin(compared), 1, 0.35)

    ax = prepare(ax, 4.2)
    ax.imshow(image, aspect="auto", interpolation="nearest")
    ax.vlines(np.arange(1, layout.shape[1]) - 0.5, -0.5, len(layout) - 0.5, color="white")
    named = [
        (ax.scatter([], [], 60, color, marker="s"), shortened(name, 24))
        for color, name in zip(colors, names, strict=True)
    ]
    if len(layout) <= _MOST_NAMED:
        ax.hlines(np.arange(1, len(layout)) - 0.5, -0.5, layout.shape[1] - 0.5, color="white")
        label_rows(ax, layout.index)
    else:
        ax.set(yticks=[], ylabel=f"{len(layout):,} clusters")
    ticks = np.arange(layout.shape[1])[:: layout.shape[1] // _MOST_TICKS + 1]
    texts = [shortened(label(period).removesuffix(" 00:00:00"), 12) for period in layout.columns[ticks]]
    ax.set_xticks(ticks, texts, rotation=45 if sum(map(len, texts)) > 45 else 0, parse_math=False)
    ax.set_xlabel(shortened(found.words.period), parse_math=False)
    ax.grid(False)
    legend_above(ax, named[: len(found.arms) + int(layout.lt(0).any(axis=None))])
    return ax


def plot_by_time(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw each time's difference, with lines at their average and at any constant effect."""
    if (table := found.by_time) is None:
        raise InputError(
            "Only WithinCluster has effects by the time since the switch, in a design that determines them."
        )
    ax, average, table = prepare(ax, 3.6), table.estimate.iloc[-1], table.iloc[:-1]
    times = table.index.to_numpy(int)
    places, colors = np.where(times < 0, times + 1, times), np.where(times < 0, GRAY, BLUE).tolist()
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axhline(average, color=BLUE, linestyle="--", linewidth=1, label="average over the times")
    if not found.is_time_average:
        constant = found.rows("difference").estimate.iloc[0]
        ax.axhline(constant, color=ORANGE, linestyle=":", label="constant effect")
    ax.vlines(places, table.ci_lower, table.ci_upper, colors)
    ax.scatter(places, table.estimate, c=colors, zorder=3)
    step, level = len(times) // _MOST_TICKS + 1, 100 * found.inference.settings.confidence
    ax.set_xticks(places[::step], list(map(str, times[::step])))
    ax.set_xlabel("Periods since the switch")
    ax.set_ylabel(
        f"Difference in {shortened(found.words.outcome, 24)}\n({level:g}% interval)", parse_math=False
    )
    legend_above(ax)
    return ax
