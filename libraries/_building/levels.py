"""The levels at which a task's candidates have something to learn."""

from typing import Any

import numpy as np

from superlearner_h._ensemble import Candidate, ClusterLevel, Pooled, Task


def has_rows(task: Task) -> bool:
    """Tell whether pooled candidates have anything to add to those on the clusters' means."""
    return task.n_rows > task.n_clusters and not task.cluster_outcome


def finest_count(task: Task) -> int:
    """Return the number of rows that the learners of `at_finest` get."""
    return task.n_rows if has_rows(task) else task.n_clusters


def size_and_stride(task: Task) -> tuple[float, float]:
    """Return the factors of a flexible learner's size, which few rows shrink, and of a booster's steps."""
    growth = (finest_count(task) / 2000) ** 0.25
    return np.clip(growth, 0.5, 1), np.clip(growth, 1, 2.5)


def at_finest(task: Task, learners: dict[str, Any]) -> dict[str, Candidate]:
    """Fit these to the rows, if those add anything. Learners of the mean serve no quantile but the median."""
    name, level = ("pooled", Pooled) if has_rows(task) else ("cluster", ClusterLevel)
    return {
        f"{stem}_{name}": level(learner)
        for stem, learner in learners.items()
        if task.n_features and task.quantile in (0.5, getattr(learner, "quantile", None))
    }


def has_middle_level(task: Task) -> bool:
    """Tell whether the subclusters are neither the clusters nor the rows."""
    return task.n_clusters < task.n_subclusters < task.n_rows


def subcluster(learner: Any) -> ClusterLevel:
    """Fit a learner to the subclusters' means."""
    return ClusterLevel(learner, level="subcluster")
