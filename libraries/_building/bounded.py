"""Keep a regression from extrapolating far."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone

from libraries._classifiers import Classifier
from libraries._learners import Learner, read_fit
from superlearner_h._data import Array, interpolated, score_knots
from superlearner_h._ensemble import parameters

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
