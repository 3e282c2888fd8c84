"""Refuse a study that is too small, and warn of one that is probably not what the user meant."""

import numpy as np

from superlearner_h._data import Array, once_per_cluster_warnings
from tmle._design.encoded import StudyData
from tmle._design.layout import Comparison, Layout, Rows
from tmle._notes import Note, warning

from .assignment import imbalance_warnings, pretrend_warnings, probability_warnings
from .follow_up import START_NAMES, coding_warnings, unfollowed_warnings
from .leaks import leak_warnings
from .sanity import block_warnings, check_arms, count_warnings, covariate_warnings, sparse_event_warnings

__all__ = ["START_NAMES", "check_study"]


def check_study(
    rows: Rows, analyzed: Array, layout: Layout, comparison: Comparison, data: StudyData, stored: Array
) -> list[Note]:
    """Run every check on the `analyzed` rows, whose assignment units `data` has in the order `stored`."""
    roles, arms, outcome = rows.roles, rows.arms, rows.outcome.take(analyzed)
    check_arms(layout, arms, outcome)
    by_arm = {name: layout.arm == arm for arm, name in enumerate(arms.names)}
    groups = np.zeros(len(stored), dtype=int) if comparison.groups is None else comparison.groups
    cells = layout.by_assignment(layout.cluster_periods.codes)
    texts = [
        *block_warnings(layout),
        *probability_warnings(layout, arms, comparison),
        *imbalance_warnings(layout, data, roles, groups[stored], layout.counts[stored]),
        *(pretrend_warnings(rows, analyzed) if comparison.within_periods else []),
        *coding_warnings(rows.frame, analyzed, layout, outcome, roles),
        *unfollowed_warnings(layout, outcome),
        *count_warnings(layout, outcome, roles),
        *sparse_event_warnings(layout, outcome, data),
        *covariate_warnings(data, [*roles.covariates, *data.columns.post_baseline]),
        *once_per_cluster_warnings(data.sample, data.clusters, cells[stored]),
        *leak_warnings(data, arms, roles.covariates),
    ]
    return [*roles.kind.check(outcome, by_arm, layout.cluster_periods.codes), *map(warning, texts)]
