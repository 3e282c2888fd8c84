"""Plots of a result."""

from itertools import cycle, islice
from typing import TYPE_CHECKING

import numpy as np

from superlearner_h._support import (
    BLUE,
    GRAY,
    GREEN,
    ORANGE,
    InputError,
    check_choice,
    height_for,
    intervals,
    label,
    label_rows,
    legend_above,
    prepare,
    shortened,
)
from tmle._results import Findings

from .forest import NULLS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_COVARIATES = 30


def plot_effects(found: Findings, ax: "Axes | None", contrast: str = "difference") -> "Axes":
    """Draw a forest plot."""
    check_choice("contrast", contrast, [kind for kind in NULLS if found.inference.defines(kind)])
    table = found.beside_unadjusted(contrast)
    ax = prepare(ax, height_for(max(len(table), 2)))
    is_ours = table.index.get_level_values(-1) == found.method.name
    intervals(ax, table.estimate, table.ci_lower, table.ci_upper, np.where(is_ours, BLUE, GRAY).tolist())
    ax.axvline(NULLS[contrast], color="black", linewidth=0.8)
    names = np.where(is_ours, list(map(label, table.index.get_level_values(0))), "(unadjusted)")
    label_rows(ax, table.index if table.index.nlevels == 1 else names)
    name, level = contrast.replace("_", " ").capitalize(), 100 * found.inference.settings.confidence
    ax.set_xlabel(f"{name} in {shortened(found.words.outcome)} ({level:g}% interval)", parse_math=False)
    return ax


def plot_outcomes(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw clusters as dots, with a bar at each arm's estimated mean."""
    ax = prepare(ax, 1.8 + len(found.arms) / 2)
    arms, sizes, outcomes = found.cells[["arm", "size", "outcome"]].to_numpy().T
    jitter, crowded = np.random.default_rng(0).uniform(-0.28, 0.28, len(sizes)), len(sizes) > 1000
    areas = (6 + 50 * sizes / sizes.max()) / (5 if crowded else 1)
    for row, color in enumerate(arm_colors(found)):
        arm = arms == row
        ax.scatter(
            outcomes[arm], row + jitter[arm], areas[arm], color, alpha=0.5, linewidths=0, rasterized=crowded
        )
    rows = np.arange(len(found.arms))
    ax.vlines(found.inference.means.values, rows - 0.4, rows + 0.4, color="black", label="estimated mean")
    label_rows(ax, arm_names(found))
    ax.set_xlabel(found.words.cell_mean, parse_math=False)
    legend_above(ax)
    return ax


def plot_curves(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw each arm's curve and band, the numbers at risk and, for a risk, the estimate at the horizon."""
    if not found.curves:
        raise InputError("Only a Survival outcome has curves. Use plot_outcomes.")
    ax, named = prepare(ax, 3.8 + 0.18 * len(found.arms)), []
    arms = zip(found.curves, found.inference.means.values, arm_colors(found), arm_names(found), strict=True)
    for line, (curve, mean, color, name) in enumerate(arms, 1):
        steps = curve.steps
        named.append((ax.step(steps.index, steps.risk, where="post", color=color)[0], shortened(name, 24)))
        if found.is_risk:
            ax.scatter(steps.index[-1], mean, 30, color, zorder=3)
        ax.fill_between(
            steps.index, steps.ci_lower, steps.ci_upper, step="post", color=color, alpha=0.15, linewidth=0
        )
        for time, count in curve.at_ticks.at_risk.items():
            _below(ax, f"{count:,}", time, line, color, "center")
    _below(ax, "Number at risk", 0, 0, "black", "left")
    ax.set_xticks(found.curves[0].ticks)
    ax.set_xlabel(shortened(found.words.effect.time), parse_math=False)
    ax.set_ylabel(f"Risk of {shortened(found.words.outcome, 24)}", parse_math=False)
    ax.set_ylim(bottom=0)
    legend_above(ax, named)
    return ax


def _below(ax: "Axes", text: str, time: float, line: int, color: str, align: str) -> None:
    place, offset = ax.get_xaxis_transform(), (0, -42 - 12 * line)
    ax.annotate(
        text,
        (time, 0),
        offset,
        place,
        "offset points",
        annotation_clip=False,
        color=color,
        ha=align,
        fontsize=8.5,
    )


def plot_distribution(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw each arm's shares of the levels as one stacked bar, the lowest on the left."""
    from matplotlib import colormaps

    if (shares := found.distribution) is None:
        raise InputError("Only an Ordinal outcome has a distribution. Use plot_outcomes.")
    ax, named = prepare(ax, 1.6 + len(found.arms) / 2 + len(shares) / 12), []
    colors, ends = colormaps["Blues"](np.linspace(0.12, 0.95, len(shares))), shares.cumsum().to_numpy()
    for place, (level, widths) in enumerate(shares.iterrows()):
        bars = ax.barh(
            range(len(widths)), widths, 0.7, ends[place] - widths, color=colors[place], edgecolor="white"
        )
        texts = [f"{width:.0%}" * (width >= 0.07) for width in widths]
        ax.bar_label(
            bars,
            texts,
            label_type="center",
            fontsize=8.5,
            color="white" if 2 * place >= len(shares) else "black",
        )
        named.append((bars, shortened(label(level), 18)))
    label_rows(ax, arm_names(found))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    ax.set_xlim(0, 1)
    ax.set_xlabel(f"Estimated share of each level of {shortened(found.words.outcome, 24)}", parse_math=False)
    legend_above(ax, named, 3 if max(len(name) for _, name in named) > 6 else 7)
    return ax


def plot_overlap(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw the treated arm's scores upward, and the controls' downward."""
    ax, measures = prepare(ax, 2.2 + len(found.arms) / 2), found.measures
    if len(found.arms) > 2:
        return _plot_each_overlap(found, ax)
    edges = np.linspace(-0.0125, 1.0125, 42)
    for arm, sign, color, name in zip((0, 1), (1, -1), (BLUE, ORANGE), arm_names(found), strict=True):
        counts, _ = np.histogram(measures.propensity[:, 0].clip(0, 1)[measures.exposure == arm], edges)
        ax.stairs(sign * counts, edges, fill=True, color=color, label=name)
    for bound in found.method.bounds:
        ax.axvline(bound, color=GRAY, linewidth=0.8, linestyle=":")
    ax.locator_params(axis="y", integer=True)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.0f}")
    ax.set(xlabel="Propensity score (dotted: the bounds)", ylabel=f"{found.method.level.title()}s")
    legend_above(ax)
    return ax


def _plot_each_overlap(found: Findings, ax: "Axes") -> "Axes":
    """Draw each arm's score, as its range in that arm and in the others."""
    scores, rows = found.measures.propensity, np.arange(len(found.arms))
    inside = found.measures.exposure[:, None] == rows
    for members, shift, color, name in (
        (inside, -0.12, BLUE, "in the arm"),
        (~inside, 0.12, ORANGE, "in the others"),
    ):
        low, middle, high = np.nanquantile(np.where(members, scores, np.nan), [0, 0.5, 1], axis=0)
        ax.hlines(rows + shift, low, high, color=color, label=name)
        ax.scatter(middle, rows + shift, 20, color)
    ax.axvline(found.method.bounds[0], color=GRAY, linewidth=0.8, linestyle=":")
    label_rows(ax, arm_names(found))
    ax.set_xlabel("Chance of the arm: range and median (dotted: the bound)")
    legend_above(ax)
    return ax


def plot_balance(found: Findings, ax: "Axes | None") -> "Axes":
    """Draw the least balanced covariates."""
    balance, chance = found.diagnostics.balance, found.diagnostics.balance_by_chance
    table = balance.loc[balance.before.abs().nlargest(MOST_COVARIATES).index]
    ax, rows = prepare(ax, height_for(len(table))), range(len(table))
    if chance is None:
        ax.axvspan(-0.1, 0.1, color="#eeeeee", zorder=0)
    else:
        reach = chance.iloc[table.index.map(list(balance.index).index)]
        ax.barh(rows, 2 * reach, 0.7, -reach, color="#dddddd", label="after, 95% by chance")
        ax.use_sticky_edges = False
    ax.scatter(
        table.before, rows, 55, facecolors="white", edgecolors=GRAY, label="before weighting", zorder=3
    )
    ax.scatter(table.after, rows, 22, BLUE, label="after", zorder=4)
    label_rows(ax, table.index)
    part = f"\n(the {len(table)} least balanced of {len(balance)})" if len(table) < len(balance) else ""
    ax.set_xlabel(f"Standardized mean difference{part}")
    legend_above(ax)
    return ax


def arm_colors(found: Findings) -> list[str]:
    """Give the control orange, and each other arm a color of its own."""
    others = [BLUE, GREEN, *(f"C{number}" for number in (3, 4, 5, 6, 8, 9))]
    return [*islice(cycle(others), len(found.arms) - 1), ORANGE]


def arm_names(found: Findings) -> list[str]:
    """Name the arms for a label."""
    if len(found.arms) > 2:
        return list(found.arms.names)
    return [f"{arm}: {shortened(level, 18)}" for arm, level in found.arm_table.level.items()]
