"""The study by arm: counts, the clusters' mean outcomes, and curves of risk."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from tmle._design import Design
from tmle._estimation import Hazard

_MOST_POINTS = 500


def cell_means(design: Design, outcome: Array) -> pd.DataFrame:
    """Count and average each arm's part of each cluster-period, on the user's scale."""
    data, assignments = design.data, design.data.assignments
    periods, weights = design.stored(design.layout.cluster_periods.codes), assignments.weights * data.seen
    cells, keys = pd.factorize(periods * data.n_arms + data.exposure)
    sums, totals = (sum_by(cells, assignments.sum(each)) for each in (weights * outcome, weights))
    size, seen = (sum_by(cells, each).astype(int) for each in (assignments.sizes, data.seen_counts))
    means = design.scale.low + design.scale.span * sums / np.where(totals > 0, totals, np.nan)
    return pd.DataFrame({"arm": keys % data.n_arms, "size": size, "missing": size - seen, "outcome": means})


def arm_table(design: Design, cells: pd.DataFrame) -> pd.DataFrame:
    """Give each arm's level, and its counts of clusters, rows and missing outcomes."""
    arms = cells.groupby("arm")
    table = arms["size"].agg(
        clusters="size", rows="sum", min_size="min", median_size="median", max_size="max"
    )
    table.insert(0, "level", design.arms.names)
    totals = {
        name: each if name == "time" else each.round().astype(int) for name, each in design.totals.items()
    }
    return table.assign(missing_outcomes=arms.missing.sum(), **totals).set_axis(design.arms.titles)


def risk_curves(design: Design, means: Array) -> list[tuple[Array, Array, Array]]:
    """Return each arm's times, Kaplan and Meier's risks by then, and its mean if that is a risk."""
    data, curves = design.data, []
    if data.follow_up is None:
        return []
    for rows, mean in zip(map(data.assignments.spread, data.arm_masks()), means, strict=True):
        follow_up = data.follow_up.take(rows)
        times = np.unique([0, *follow_up.times[follow_up.events], follow_up.horizon])
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).round().astype(int))]
        risks = -np.expm1(-Hazard.fit(follow_up, data.assignments.weights[rows]).at(times))
        curves.append((times, risks, np.array([mean] * design.scale.proportion)))
    return curves
