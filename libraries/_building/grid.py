"""Cross learners, parameters, screeners, columns and levels into a library."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from superlearner_h._ensemble import ClusterLevel, Pooled, learner_name, name_items
from superlearner_h._support import InputError, as_names, check_choice, listed

_LEVELS: dict[str, Callable[..., ClusterLevel | Pooled]] = {
    "cluster": ClusterLevel,
    "subcluster": partial(ClusterLevel, level="subcluster"),
    "pooled": Pooled,
    "context": partial(Pooled, context=True),
}


def make_library(
    learners: Mapping[str, Any] | Sequence[Any],
    *,
    levels: Sequence[str] = ("cluster", "pooled"),
    columns: Mapping[str, Sequence[Hashable] | None] | None = None,
    grids: Mapping[str, Any] | None = None,
    screeners: Mapping[str, Any] | None = None,
) -> dict[str, ClusterLevel | Pooled]:
    """Return a candidate for every combination, with a name such as `forest(max_depth=3)_baseline_pooled`.

    Args:
        learners: Name → estimator, or a list of estimators, which are named after their classes.
        levels: Any of `"cluster"`, `"subcluster"`, `"pooled"` and `"context"` (pooled, with cluster means).
        columns: Name → a subset of the columns, with `None` for all.
        grids: A learner's name → its parameter grid, as in `GridSearchCV`.
        screeners: Name → a screener, with `None` for no screening.
    """
    named = name_items(
        learners if isinstance(learners, Mapping) else [(learner_name(e), e) for e in learners]
    )
    grids = grids or {}
    if unknown := [name for name in grids if name not in named]:
        raise InputError(f"grids names {listed(unknown)}, but the learners are {listed(named)}.")
    for level in as_names(levels):
        check_choice("levels", level, list(_LEVELS))
    screens: Mapping[str, Any] = screeners or {"": None}
    subsets: Mapping[str, Any] = columns or {"": None}
    candidates = []
    for name, learner in named.items():
        choices = product(ParameterGrid(grids.get(name, {})), screens, subsets, map(str, as_names(levels)))
        for params, screen, subset, level in choices:
            estimator = clone(learner).set_params(**params)
            if screens[screen] is not None:
                estimator = Pipeline([("screener", clone(screens[screen])), ("learner", estimator)])
            settings = ",".join(f"{key}={value}" for key, value in params.items())
            parts = [f"{name}({settings})" if params else name, screen, subset, level]
            candidates.append(("_".join(filter(None, parts)), _LEVELS[level](estimator, subsets[subset])))
    return name_items(candidates)
