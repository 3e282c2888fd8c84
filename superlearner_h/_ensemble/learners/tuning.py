"""Folds for a learner's own tuning."""

import numbers
from typing import Any

import numpy as np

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


def _fold_count(cv: Any) -> int:
    return int(cv) if isinstance(cv, numbers.Integral) else int(getattr(cv, "n_splits", 5))
