"""Keep a regression from extrapolating far."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from libraries._classifiers import Classifier
from libraries._learners import Learner, read_fit, read_folds
from superlearner_h._data import Array, interpolated, score_knots
from superlearner_h._ensemble import offers_folds, parameters

# The share of a training range by which a column, or a prediction, may pass either end of it.
_MARGIN = 0.25


class Bounded(Learner):
    """A built-in learner whose columns and predictions stop a little beyond their training ranges.

    Args:
        estimator: The learner.
        ranks: Give it the columns' normal scores, so that an odd value has little leverage in training too.
    """

    def __init__(self, estimator: Any = None, ranks: bool = False) -> None:
        self.estimator = estimator
        self.ranks = ranks

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, n_required: int = 0) -> Self:
        """Note the ranges, and fit the learner."""
        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        self.lowest_, self.highest_ = _widened(X)
        self.knots_ = [score_knots(column) for column in X.T] if self.ranks else []
        self.limits_ = np.array(_widened(y))
        offered = {"groups": groups, "n_required": n_required}
        taken = {name: value for name, value in offered.items() if name in parameters(self.estimator, "fit")}
        inputs = interpolated(X, self.knots_) if self.ranks else X
        self.regressor_ = clone(self.estimator).fit(inputs, y, weights, **taken)
        return self

    def fit_folds(
        self, X: Any, y: Any, folds: Any, sample_weight: Any = None, groups: Any = None, n_required: int = 0
    ) -> Iterator[Self | None]:
        """Fit, and give a copy for each fold that the learner fitted without it.

        Ranks differ from fold to fold, so with them each fold gets None.
        """
        if self.ranks or not offers_folds(self.estimator):
            self.fit(X, y, sample_weight, groups, n_required)
            return iter([None] * (np.max(folds) + 1))
        X, y, weights, folds, count = read_folds(self, X, y, sample_weight, folds)
        self.lowest_, self.highest_ = _widened(X)
        self.knots_ = []
        self.limits_ = np.array(_widened(y))
        self.regressor_ = clone(self.estimator)
        fits = self.regressor_.fit_folds(X, y, folds, weights)
        lows, highs = _widened_without_folds(np.column_stack([X, y]), folds, count)
        return (
            fit and self._with_fit(fit, low, high) for fit, low, high in zip(fits, lows, highs, strict=True)
        )

    def _with_fit(self, regressor: Any, low: Array, high: Array) -> Self:
        """`low` and `high` are the ends of the columns, and last of the outcome."""
        other = copy.copy(self)
        other.regressor_ = regressor
        other.lowest_, other.highest_ = low[:-1], high[:-1]
        other.limits_ = np.array([low[-1], high[-1]])
        return other

    def _predict(self, X: Array) -> Array:
        return self.regressor_.predict(_inputs(self, X)).clip(*self.limits_)


class BoundedClassifier(Classifier):
    """A built-in learner of classes whose columns stop as in `Bounded`."""

    def __init__(self, estimator: Any = None, ranks: bool = False) -> None:
        self.estimator = estimator
        self.ranks = ranks

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        self.lowest_, self.highest_ = _widened(X)
        self.knots_ = [score_knots(column) for column in X.T] if self.ranks else []
        self.classifier_ = clone(self.estimator).fit(_inputs(self, X), codes, weights)

    def _probabilities(self, X: Array) -> Array:
        return self.classifier_.predict_proba(_inputs(self, X))


def _inputs(fitted: Bounded | BoundedClassifier, X: Array) -> Array:
    return interpolated(X, fitted.knots_) if fitted.ranks else X.clip(fitted.lowest_, fitted.highest_)


def _widened(values: Array) -> tuple[Array, Array]:
    low, high = values.min(axis=0), values.max(axis=0)
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def _widened_without_folds(values: Array, folds: Array, count: int) -> tuple[Array, Array]:
    """Return the two ends, as folds × columns. Only the fold that holds an extreme can move it."""
    lows, highs = (np.tile(end, (count, 1)) for end in _widened(values))
    holders = np.append(folds[values.argmin(axis=0)], folds[values.argmax(axis=0)])
    for fold in np.unique(holders[holders >= 0]):
        if (others := folds != fold).any():
            lows[fold], highs[fold] = _widened(values[others])
    return lows, highs
