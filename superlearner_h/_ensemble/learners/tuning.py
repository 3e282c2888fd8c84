"""A learner's own tuning: its folds, and what it chose."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from superlearner_h._data import Array
from superlearner_h._support import InputError

from .arguments import is_named


def inner_splits(groups: Array, outcome: Array, count: int, seed: int) -> list[tuple[Array, Array]]:
    """Split a training set for a learner's own tuning, keeping its groups whole."""
    codes = np.unique(groups, return_inverse=True)[1]
    means = np.bincount(codes, outcome) / np.bincount(codes)
    if len(means) < 2:
        raise InputError(
            "Tuning needs at least 2 clusters in each training fold. Use a learner without tuning."
        )
    count = min(count, len(means))
    ranked = np.lexsort((np.random.default_rng(seed).random(len(means)), np.round(means, 9)))
    folds = (np.argsort(ranked) % count)[codes]
    return [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(count)]


def tuning_counts(params: dict[str, Any]) -> tuple[dict[str, int], bool]:
    """Return the number of folds of each outermost `cv` parameter, and whether others lie inside those."""
    keys = [key for key, value in params.items() if is_named(key, "cv") and not isinstance(value, str)]
    outermost = [
        key
        for key in keys
        if not any(other != key and key.startswith(other.removesuffix("cv")) for other in keys)
    ]
    return {key: _fold_count(params[key]) for key in outermost}, outermost != keys


def is_regression(model: Any) -> bool:
    """Tell whether a fitted learner predicts from coefficients or a mean, behind any pipeline or search."""
    if isinstance(model, Pipeline):
        return is_regression(model.steps[-1][1])
    for wrapped in ("best_estimator_", "regressor_"):
        if hasattr(model, wrapped):
            return is_regression(getattr(model, wrapped))
    return hasattr(model, "coef_") or hasattr(model, "mean_")


def tuned(model: Any) -> Any:
    """Return an estimator with the settings that the fitted `model` chose, or None if it shows none."""
    if isinstance(model, Pipeline):
        *head, (name, last) = model.steps
        return None if (last := tuned(last)) is None else Pipeline([*head, (name, last)])
    if hasattr(model, "best_estimator_"):
        return model.best_estimator_ if (inner := tuned(model.best_estimator_)) is None else inner
    if hasattr(model, "penalty") and hasattr(model, "penalty_"):
        return clone(model).set_params(penalty=model.penalty_)
    return None


def _fold_count(cv: Any) -> int:
    return int(cv) if isinstance(cv, numbers.Integral) else int(getattr(cv, "n_splits", 5))
