"""Extremely randomized trees, grown by scikit-learn and kept as plain arrays."""

import numpy as np

from libraries._learners import StoredForest
from superlearner_h._data import Array, interpolated, score_knots

from .base import Classifier


class ExtraTrees(StoredForest, Classifier):
    """Geurts, Ernst and Wehenkel's forest, on the columns' normal scores. One tree serves all the classes."""

    def __init__(
        self, n_estimators: int = 30, min_samples_leaf: int = 3, random_state: int | None = None
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.random_state = random_state

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        from sklearn.tree import ExtraTreeClassifier

        self.knots_, random = (
            [score_knots(column) for column in X.T],
            np.random.RandomState(self.random_state),
        )
        scores, weights = self._scores(X), weights.astype(np.float32)
        settings = {"min_samples_leaf": self.min_samples_leaf, "max_features": 0.5, "random_state": random}
        trees = [
            ExtraTreeClassifier(**settings).fit(scores, codes, weights).tree_
            for _ in range(self.n_estimators)
        ]
        self._keep_nodes(trees)
        self.values_ = np.concatenate([tree.value[:, 0] for tree in trees])

    def _probabilities(self, X: Array) -> Array:
        return self._mean_leaf(self._scores(X))

    def _scores(self, X: Array) -> Array:
        """Trees compare in single precision, and need at least one column."""
        return (interpolated(X, self.knots_) if X.shape[1] else np.zeros((len(X), 1))).astype(np.float32)
