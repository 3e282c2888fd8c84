"""Plots of a result."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from superlearner_h._messages import check_choice
from superlearner_h._plots import (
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
from tmle._diagnostics import cluster_outcomes
from tmle._estimators import Unadjusted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tmle._result import Result

MOST_COVARIATES = 30


def with_unadjusted(result: "Result", contrast: str) -> pd.DataFrame:
    """Return one row of the result's table, below the same row of the unadjusted estimate."""
    rows = {result.estimator: result.table.loc[contrast]}
    if not isinstance(result._settings, Unadjusted):
        plain = Unadjusted(
            confidence=result.confidence,
            alternative=result.alternative,
            random_state=result._run.procedure.seed,
        )
        rows = {"Unadjusted": plain._estimate(result._study).table.loc[contrast], **rows}
    return pd.DataFrame(rows).T


def plot_effects(result: "Result", ax: "Axes | None", contrast: str) -> "Axes":
    """Draw a forest plot."""
    check_choice("contrast", contrast, result._effects.defined[2:])
    table, ax = with_unadjusted(result, contrast), prepare(ax, height_for(2))
    intervals(ax, table.estimate, table.ci_lower, table.ci_upper, [GRAY, BLUE][-len(table) :])
    ax.axvline(0 if contrast == "difference" else 1, color="black", linewidth=0.8)
    label_rows(ax, table.index)
    name = contrast.replace("_", " ").capitalize()
    ax.set_xlabel(
        f"{name} in {shortened(result._study.outcome, 24)} ({100 * result.confidence:g}% interval)",
        parse_math=False,
    )
    return ax


def plot_outcomes(result: "Result", ax: "Axes | None") -> "Axes":
    """Draw clusters as dots, with a bar at each arm's estimated mean."""
    study, ax = result._study, prepare(ax, 2.8)
    outcomes, sizes = cluster_outcomes(study), study._data.sample.clusters.sizes
    jitter, crowded = np.random.default_rng(0).uniform(-0.28, 0.28, len(sizes)), len(sizes) > 1000
    areas = (6 + 50 * sizes / sizes.max()) / (5 if crowded else 1)
    for row, (arm, color) in enumerate(zip(study._data.arm_masks(), (BLUE, ORANGE), strict=True)):
        ax.scatter(
            outcomes[arm], row + jitter[arm], areas[arm], color, alpha=0.5, linewidths=0, rasterized=crowded
        )
    ax.vlines(result.table.estimate[:2], [-0.4, 0.6], [0.4, 1.4], color="black", label="estimated mean")
    label_rows(ax, _arm_names(result))
    ax.set_xlabel(f"Cluster mean of {shortened(study.outcome)}", parse_math=False)
    legend_above(ax)
    return ax


def plot_overlap(result: "Result", ax: "Axes | None") -> "Axes":
    """Draw the treated arm's scores upward, and the controls' downward."""
    ax, run = prepare(ax, 3.2), result._run
    edges = np.linspace(-0.0125, 1.0125, 42)
    for arm, sign, color, name in zip(
        run.observations.arms.T, (1, -1), (BLUE, ORANGE), _arm_names(result), strict=True
    ):
        counts, _ = np.histogram(run.propensity.clip(0, 1)[arm == 1], edges)
        ax.stairs(sign * counts, edges, fill=True, color=color, label=name)
    for bound in run.procedure.bounds:
        ax.axvline(bound, color=GRAY, linewidth=0.8, linestyle=":")
    ax.locator_params(axis="y", integer=True)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.0f}")
    ax.set(
        xlabel="Propensity score (dotted: the bounds)",
        ylabel="Clusters" if run.procedure.model == "I" else "Individuals",
    )
    legend_above(ax)
    return ax


def plot_balance(result: "Result", ax: "Axes | None") -> "Axes":
    """Draw the least balanced covariates."""
    balance = result.diagnostics.balance
    table = balance.loc[balance.before.abs().nlargest(MOST_COVARIATES).index]
    ax, rows = prepare(ax, height_for(len(table))), range(len(table))
    ax.axvspan(-0.1, 0.1, color="#eeeeee", zorder=0)
    ax.scatter(
        table.before, rows, 55, facecolors="white", edgecolors=GRAY, label="before weighting", zorder=3
    )
    ax.scatter(table.after, rows, 22, BLUE, label="after", zorder=4)
    label_rows(ax, table.index)
    shown = f"\n(the {len(table)} least balanced of {len(balance)})" * (len(table) < len(balance))
    ax.set_xlabel(f"Standardized mean difference{shown}")
    legend_above(ax)
    return ax


def _arm_names(result: "Result") -> list[str]:
    return [f"{arm}: {shortened(level, 18)}" for arm, level in result.arms.level.items()]
