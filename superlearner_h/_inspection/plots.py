"""The plots of an ensemble's weights, its known clusters' effects, and the parts of its predictions."""

from typing import TYPE_CHECKING, Any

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
_MOST_PARTS = 15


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
        label_rows(
            ax,
            [", ".join(map(label, row)) for row in table.index.to_frame().itertuples(index=False, name=None)],
        )
    else:
        ax.hlines(drawn + 1, lower, upper, colors=colors, linewidth=0.8, alpha=0.6)
        ax.scatter(table.effect, drawn + 1, c=colors, s=5, zorder=3)
        ax.set_ylabel(f"Rank among {count:,}" + (f" ({len(drawn):,} drawn)" if len(drawn) < count else ""))
        ax.invert_yaxis()
    ax.axvline(0, color=GRAY, linewidth=1)
    ax.set_xlabel("Shrunken effect on the mean outcome, with 95% interval (orange excludes 0)")
    return ax


def plot_waterfall(parts: pd.Series, values: pd.Series, what: str, ax: "Axes | None") -> "Axes":
    """Draw the steps from the baseline, the first of the `parts`, to one row's prediction."""
    baseline, steps = parts.iloc[0], parts.iloc[1:]
    steps = steps.iloc[np.argsort(-steps.abs().to_numpy(), kind="stable")[: np.count_nonzero(steps)]]
    names = [f"{name} = {_value(values[name])}" if name in values else name for name in steps.index]
    sizes = steps.to_numpy()
    if len(sizes) > _MOST_PARTS:
        names[_MOST_PARTS - 1 :] = [f"{len(sizes) - _MOST_PARTS + 1} others"]
        sizes = np.append(sizes[: _MOST_PARTS - 1], sizes[_MOST_PARTS - 1 :].sum())
    ax, ends = prepare(ax, height_for(len(sizes)) + 0.3), baseline + np.cumsum(sizes)
    bars = ax.barh(
        range(len(sizes)), sizes, 0.7, ends - sizes, color=np.where(sizes > 0, ORANGE, BLUE).tolist()
    )
    ax.bar_label(bars, [f"{size:+.3g}" for size in sizes], padding=3, fontsize="small")
    ax.axvline(baseline, color=GRAY, linewidth=1, linestyle=":", label=f"baseline {baseline:.4g}")
    ax.axvline(parts.sum(), color=GRAY, linewidth=1, label=f"prediction {parts.sum():.4g}")
    label_rows(ax, names)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set_xlabel(what[0].upper() + what[1:], parse_math=False)
    legend_above(ax)
    return ax


def plot_contributions(parts: pd.DataFrame, values: pd.DataFrame, what: str, ax: "Axes | None") -> "Axes":
    """Draw a dot for each row and part, the largest parts first, colored by the rank of a numeric value."""
    sizes = parts.iloc[:, 1:].abs().mean()
    names = sizes[sizes > 0].nlargest(_MOST_PARTS).index
    drawn = np.unique(np.linspace(0, len(parts) - 1, _MOST_DRAWN).round().astype(int))
    ax, heights = (
        prepare(ax, 1.4 * height_for(len(names))),
        np.random.default_rng(0).uniform(-0.3, 0.3, len(drawn)),
    )
    ranks, colored = values.select_dtypes(["number", "bool", "datetime", "datetimetz"]).rank(pct=True), None
    for place, name in enumerate(names):
        dots = ax.scatter(parts[name].iloc[drawn], place + heights, s=9, color=GRAY, alpha=0.7, linewidths=0)
        if name in ranks:
            colored = dots
            dots.set(array=ranks[name].to_numpy(dtype=float)[drawn], cmap=_shades(), clim=(0, 1))
    if colored is not None:
        ax.figure.colorbar(colored, ax=ax, ticks=[0, 1], aspect=40).set_ticklabels(
            ["low value", "high value"]
        )
    ax.axvline(0, color=GRAY, linewidth=1)
    label_rows(ax, names)
    ax.set_xlabel(f"Contribution to the {what}", parse_math=False)
    return ax


def _shades() -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("values", [BLUE, "#cccccc", ORANGE]).with_extremes(bad=GRAY)


def _value(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else label(value)
