"""A random forest, grown by scikit-learn and kept as plain arrays."""

from typing import Any, Self

import numpy as np

from superlearner_h._data import Array

from .base import read_fit
from .trees import TreeLearner


class StoredForest:
    """Trees as plain arrays, in which a leaf is its own child. `values_` has a row for each node."""

    n_features_in_: int
    values_: Array

    def _keep_nodes(self, trees: list[Any]) -> None:
        sizes = np.array([tree.node_count for tree in trees])
        self.roots_ = np.cumsum(sizes) - sizes
        children = np.concatenate(
            [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        )
        nodes = np.arange(len(children))[:, None]
        self.children_ = np.where(
            children < 0, nodes, children + np.repeat(self.roots_, sizes)[:, None]
        ).astype(np.int32)
        self.features_ = np.concatenate([tree.feature for tree in trees]).clip(0).astype(np.int32)
        self.thresholds_ = np.concatenate([tree.threshold for tree in trees])

    def _check_stored(self) -> None:
        count, width = len(self.values_), max(self.n_features_in_, 1)
        shapes = (self.children_.shape, self.features_.shape, self.thresholds_.shape)
        ranges = ((self.roots_, count), (self.children_, count), (self.features_, width))
        if shapes != ((count, 2), (count,), (count,)) or any(
            each.min() < 0 or each.max() >= end for each, end in ranges
        ):
            raise ValueError("a tree points past its nodes or columns")

    def _mean_leaf(self, X: Array) -> Array:
        total = np.zeros((len(X), *self.values_.shape[1:]))
        batch = max(1, 100_000 // len(X))
        for first in range(0, len(self.roots_), batch):
            roots = self.roots_[first : first + batch]
            nodes, rows = np.repeat(roots, len(X)), np.tile(np.arange(len(X)), len(roots))
            moving = np.arange(len(nodes))
            while len(moving):
                at = nodes[moving]
                right = X[rows[moving], self.features_[at]] > self.thresholds_[at]
                nodes[moving] = after = self.children_[at, right.view(np.uint8)]
                moving = moving[after > at]
            total += self.values_[nodes].reshape(len(roots), *total.shape).sum(axis=0)
        return total / len(self.roots_)


class RandomForest(StoredForest, TreeLearner):
    """A regression forest. For a binary outcome, its averages are probabilities.

    Args:
        n_estimators: The number of trees.
        min_samples_leaf: The fewest rows in a leaf.
        max_features: The number or share of columns tried at each split.
        max_depth: The greatest depth of a tree.
        random_state: The seed.
    """

    def __init__(
        self,
        n_estimators: int = 200,
        min_samples_leaf: int = 5,
        max_features: float | str = 0.5,
        max_depth: int | None = None,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.max_depth = max_depth
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Grow the trees."""
        from sklearn.ensemble import RandomForestRegressor

        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        # Rounding keeps the last bits of a weight or an outcome from breaking ties between splits.
        low, span = y.min(), np.ptp(y) or 1.0
        self._fit_scaling(X)
        forest = RandomForestRegressor(**self.get_params())
        forest.fit(
            _padded(self._single(X)), ((y - low) / span).astype(np.float32), weights.astype(np.float32)
        )
        trees = [member.tree_ for member in forest.estimators_]
        self._keep_nodes(trees)
        self.values_ = (low + span * np.concatenate([tree.value.ravel() for tree in trees])).clip(
            low, y.max()
        )
        return self

    def _predict(self, X: Array) -> Array:
        return self._mean_leaf(_padded(self._single(X)))


def _padded(X: Array) -> Array:
    """Trees need at least one column."""
    return X if X.shape[1] else np.zeros((len(X), 1), dtype=np.float32)
