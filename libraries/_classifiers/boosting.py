"""Gradient-boosted trees for classes, fitted by XGBoost."""

import numpy as np

from libraries._solvers import checked_booster, fit_multinomial
from superlearner_h._data import Array, interpolated, score_knots

from .base import Classifier, softmax
from .logits import checked_penalty

# In rows of average weight.
_LEAST_LEAF, _LEAF_PENALTY = 3, 5


class BoostedMultinomial(Classifier):
    """Boosted trees that start from a multinomial ridge regression on the columns' normal scores.

    Each round grows a tree for each class, on a random part of the rows and columns.

    Args:
        n_estimators: The number of rounds.
        max_depth: The depth of a tree.
        learning_rate: The shrinkage of each tree.
        penalty: That of the regression, as in `MultinomialGLM`. With `None`, the trees start from the
            classes' shares.
        random_state: The seed.
    """

    def __init__(
        self,
        n_estimators: int = 100,
        max_depth: int = 5,
        learning_rate: float = 0.1,
        penalty: float | None = 0.02,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.penalty = penalty
        self.random_state = random_state

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        import xgboost

        self.knots_, count = [score_knots(column) for column in X.T], len(self.classes_)
        self.intercept_, self.slopes_ = np.log(np.bincount(codes, weights)), np.zeros((count, X.shape[1]))
        self.trees_ = np.empty(0, dtype=np.uint8)
        if not X.shape[1]:
            return
        scores = interpolated(X, self.knots_)
        if self.penalty is not None:
            self.intercept_, self.slopes_ = fit_multinomial(
                scores, codes, weights, checked_penalty(self.penalty)
            )
        hessian = 2 * (count - 1) / count**2  # XGBoost's, for a row whose classes are equally likely
        params = {
            "objective": "multi:softprob",
            "num_class": count,
            "max_depth": self.max_depth,
            "eta": self.learning_rate,
            "min_child_weight": min(_LEAST_LEAF, len(X) / 8) * hessian,
            "lambda": _LEAF_PENALTY * hessian,
            "subsample": 0.7,
            "colsample_bynode": 0.5,
            "max_bin": 64,
            "seed": self.random_state or 0,
            "nthread": 1,
        }
        matrix = xgboost.DMatrix(scores, codes, weight=weights, base_margin=self._start(scores), nthread=1)
        booster = xgboost.Booster(params, [matrix])
        for step in range(self.n_estimators):
            booster.update(matrix, step)
        self.trees_ = np.frombuffer(booster.save_raw("ubj"), dtype=np.uint8)

    def _start(self, scores: Array) -> Array:
        return self.intercept_ + scores @ self.slopes_.T

    def _check_stored(self) -> None:
        if len(self.classes_) > 1 and len(self.trees_):
            trees = checked_booster(self.trees_.tobytes(), self.n_features_in_, len(self.classes_))
            self.trees_ = np.frombuffer(trees, dtype=np.uint8)

    def _probabilities(self, X: Array) -> Array:
        import xgboost

        scores = interpolated(X, self.knots_)
        logits = self._start(scores)
        if len(self.trees_):
            booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(self.trees_))
            zeros = np.zeros((len(X), len(self.classes_)))
            logits += booster.inplace_predict(scores, predict_type="margin", base_margin=zeros)
        return softmax(logits.T)
