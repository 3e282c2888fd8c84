"""Folds for a learner's own tuning."""

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError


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
