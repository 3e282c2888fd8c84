"""The study by arm: counts, and the clusters' mean outcomes."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from tmle._design import Design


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


def sizes_of(design: Design, arms: Array) -> dict[str, int]:
    """Count the clusters of the marked arms, their rows with an outcome, and any events."""
    outcome, layout = design.rows.outcome.take(design.analyzed), design.layout
    rows = arms[layout.arm] & ~np.isnan(outcome.values)
    sizes = {"clusters": len(np.unique(layout.clusters.codes[rows])), "rows": int(rows.sum())}
    events = outcome.totals.get("events", outcome.values if design.is_risk else None)
    return sizes if events is None else sizes | {"events": round(events[rows].sum())}
