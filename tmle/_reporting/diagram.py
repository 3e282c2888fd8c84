"""The diagram of clusters by periods."""

from typing import TYPE_CHECKING

import numpy as np

from superlearner_h._support import GRAY, InputError, label, label_rows, legend_above, prepare, shortened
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
