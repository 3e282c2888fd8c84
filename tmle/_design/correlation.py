"""The intracluster correlation (ICC) of the outcome, net of the arms and of the design's groups."""

import numpy as np
from scipy.linalg import orth

from superlearner_h._data import Array, sum_by

from .columns import group_means
from .encoded import StudyData


def intracluster_correlation(data: StudyData, groups: Array) -> float:
    """Henderson's method III, which with one group is the analysis of variance within arms."""
    assignments, outcome, sizes = data.assignments, data.sample.outcome, data.seen_counts
    means, count = assignments.sum(data.seen * outcome) / np.maximum(sizes, 1), np.count_nonzero(sizes)
    columns, roots = np.column_stack([means, data.arm_masks().T]), np.sqrt(sizes)[:, None]
    columns = np.where(roots > 0, columns - group_means(groups, columns, sizes), 0) * roots
    basis = orth(columns[:, 1:], rcond=1e-9)
    leverages = sizes / np.maximum(sum_by(groups, sizes), 1)[groups] + (basis**2).sum(axis=1)
    if sizes.sum() == count or (df := round(count - leverages.sum())) < 1:
        return np.nan
    between = np.sum((columns[:, 0] - basis @ (basis.T @ columns[:, 0])) ** 2) / df
    within = data.seen @ (outcome - assignments.spread(means)) ** 2 / (sizes.sum() - count)
    total = between + (sizes @ (1 - leverages) / df - 1) * within
    return float((between - within) / total) if total else np.nan
