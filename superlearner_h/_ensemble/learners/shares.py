"""Fit any scikit-learn estimator to three classes or more, or to their shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner_h._data import Array

from .adapter import (
    UNWEIGHTED,
    Constant,
    FittedLearner,
    ask,
    fit_learner,
    fit_model,
    fresh,
    predict_mean,
    take,
)
from .arguments import takes_weights
from .classifiers import COPIES, gives_probabilities, is_classifier

LEAST_SHARE = 1e-6
_ONE_EACH = "is no classifier, so it was fitted to each class in turn, and its predictions scaled to sum to 1"


@dataclass(frozen=True, eq=False)
class ByClass:
    """A model of each class's share, and whether its means are its `probabilities`."""

    models: list[Any]
    probabilities: list[bool]

    def predict_proba(self, X: Any, groups: Any = None) -> Array:
        """Return rows × classes, which need not sum to 1."""
        groups = np.arange(len(X)) if groups is None else groups
        pairs = zip(self.models, self.probabilities, strict=True)
        return np.column_stack([predict_mean(each, X, groups, probabilities=kind) for each, kind in pairs])


def fit_shares(
    estimator: Any, X: Any, y: Array, weights: Array, groups: Array, *, protected: int, seed: int
) -> FittedLearner:
    """As `fit_learner`, for rows × classes. A classifier gets the classes that occur, numbered from 0."""
    model, seen = fresh(estimator, protected), y.sum(axis=0) > 0
    means = ByClass([Constant(float(each)) for each in weights @ y / weights.sum()], [False] * len(seen))
    constant = FittedLearner(means, seen=np.ones_like(seen))
    if not np.ptp(y, axis=0).any():
        return constant
    if not is_classifier(model, y):
        fits = [
            fit_learner(estimator, X, each, weights, groups, protected=protected, seed=seed) for each in y.T
        ]
        models = ByClass([fit.model for fit in fits], [fit.probabilities for fit in fits])
        remarks = [_ONE_EACH, *(remark for fit in fits for remark in fit.remarks)]
        return FittedLearner(models, False, tuple(dict.fromkeys(remarks)), constant.seen)

    weighted = takes_weights(model)
    remarks = [] if weighted else [UNWEIGHTED]
    rows, classes = np.nonzero(y)
    weights = weights[rows] * y[rows, classes]
    if not weighted and len(rows) > len(y):
        remarks.append(f"saw each cluster's shares as {COPIES} rows of single classes")
        copies = np.diff(np.round(np.cumsum(COPIES * y, axis=0)), axis=0, prepend=0).astype(int)
        rows, classes, weights = (each.repeat(copies[y > 0]) for each in (rows, classes, weights))
        seen = copies.sum(axis=0) > 0
    labels = (np.cumsum(seen) - 1)[classes]
    inputs = X if len(rows) == len(y) and weighted else take(X, rows)
    more = fit_model(model, inputs, labels, weights, groups[rows], protected=protected, seed=seed)
    if more is None:
        return constant
    return FittedLearner(model, gives_probabilities(model, labels, True), (*remarks, *more), seen)


def predict_shares(model: Any, X: Any, groups: Array, seen: Array) -> Array:
    """Return rows × classes. No class is ruled out, not even one that the model has not `seen`."""
    found = ask(model, "predict_proba", X, groups)
    labels = np.asarray(getattr(model, "classes_", range(seen.sum())), dtype=int)
    if found.shape != (len(groups), len(labels)):
        raise ValueError("predict_proba must return a column for each class")
    shares = np.zeros((len(groups), len(seen)))
    shares[:, np.flatnonzero(seen)[labels]] = found
    shares = shares.clip(LEAST_SHARE)
    return shares / shares.sum(axis=1, keepdims=True)
