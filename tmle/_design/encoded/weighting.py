"""What each row counts for in the target, given the user's weights."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design.columns import group_means, lies_within
from tmle._design.layout import BASELINE, Layout, Rows
from tmle._notes import Note

# Weights share out a cluster if its total varies this much less than its mean weight, in log variance.
_EVENER = 4
# Whole numbers this large are sampling weights with implied decimals, as surveys store them.
_MOST_FREQUENCY = 100_000
# From this typical frequency, a table has each combination of its values in nearly this share of clusters.
_FULL_TABLE, _FULL_SHARE = 20, 0.9
# A table's counts differ between its rows. So many rows with so little of the log variance are no table.
_MANY_ROWS, _TOO_ALIKE = 5, 0.1


def target_weights(rows: Rows, analyzed: Array, layout: Layout) -> tuple[Array, list[Note]]:
    """Return the weights of the `analyzed` rows, whose `layout` is given.

    Under the cluster target, those of a cluster-period add up to its sampling weight, or else to 1.
    """
    if rows.roles.target != "cluster":
        return layout.weights, []
    cells = layout.cluster_periods.codes
    shares = layout.weights / np.bincount(cells, layout.weights)[cells]
    if (sampling := cluster_weights(rows)) is not None:
        text = (
            f"The weights differ between {layout.cell_noun}s, and are taken for sampling weights: each "
            f"{layout.cell_noun} counts by the mean weight of its rows. Without weights, all count equally."
        )
        return shares * sampling[analyzed] / np.average(sampling[analyzed], weights=shares), [Note(text)]
    if np.ptp(rows.weights[analyzed]):
        text = (
            f"The weights count only within each {layout.cell_noun}. For a survey's weighted mean over "
            "people, use target='individual'."
        )
        return shares, [Note(text)]
    return shares, []


def cluster_weights(rows: Rows) -> Array | None:
    """Return the sampling weight of each row's cluster-period, or None if the weights give it none.

    It is the mean weight of its rows. The whole table decides, so that a part of the study agrees with it.
    """
    if not np.ptp(rows.weights):
        return None
    counted = rows.layout.identified & (rows.weights > 0) & (rows.layout.arm != BASELINE)
    weights = rows.weights[counted]
    layout = rows.layout.take(counted)
    if not np.ptp(weights) or not _weigh_clusters(weights, layout, rows.outcome.values[counted]):
        return None
    means = np.full(len(counted), weights.mean())
    means[counted] = group_means(layout.cluster_periods.codes, weights, np.ones(len(weights)))
    return means


def may_be_frequencies(weights: Array, layout: Layout, outcome: Array) -> bool:
    """Tell whether the weights could count the people of a table.

    A table of large counts repeats an outcome in as many rows of one cluster as of another: once for each
    combination of its other columns. People's own rows repeat it by chance.
    """
    if (weights % 1).any() or np.median(weights) >= _MOST_FREQUENCY:
        return False
    if np.median(weights) < _FULL_TABLE:
        return True
    cells = pd.DataFrame({"cell": layout.cluster_periods.codes, "arm": layout.arm, "outcome": outcome})
    repeats = cells.value_counts().groupby("cell").max()
    return bool(repeats.value_counts(normalize=True).max() >= _FULL_SHARE)


def _weigh_clusters(weights: Array, layout: Layout, outcome: Array) -> bool:
    """Tell the weights of sampled clusters from those that only share a cluster out among its rows."""
    cells = layout.cluster_periods.codes
    totals = np.bincount(cells, weights)
    if _EVENER * np.log(totals).var() < np.log(totals / np.bincount(cells)).var():
        return False  # the paper's α, which already makes the clusters count equally
    if lies_within(layout.clusters.codes, weights):
        return True
    spare_rows = len(weights) - len(totals)
    if spare_rows == 0:  # with one row for each cluster-period, they are its sizes
        return False
    if lies_within(cells, weights):
        return True
    # Two-stage weights are a cluster's times a person's. The first must explain most of their variance.
    logs = np.log(weights)
    within = np.sum((logs - group_means(cells, logs, np.ones(len(logs)))) ** 2) / spare_rows
    if may_be_frequencies(weights, layout, outcome):
        return bool(len(weights) >= _MANY_ROWS * len(totals) and within < _TOO_ALIKE * logs.var(ddof=1))
    return bool(within < logs.var(ddof=1) / 2)
