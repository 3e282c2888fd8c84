"""Keep required columns, such as an exposure, from being screened out of a pipeline."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from superlearner_h._data import Array


class Protected(TransformerMixin, BaseEstimator):
    """Run `estimator`, and put back any of the first `count` columns that it dropped."""

    def __init__(self, estimator: Any, count: int) -> None:
        self.estimator = estimator
        self.count = count

    def fit(self, X: Array, y: Array, **params: Any) -> "Protected":
        """Fit the screening steps, and see which columns came through, rescaled or not."""
        output = np.asarray(self.estimator.fit(X, y, **params).transform(X))
        output = output - output.mean(axis=0)
        lengths = np.linalg.norm(output, axis=0)
        self.dropped_ = []
        for index in range(self.count):
            column = X[:, index] - X[:, index].mean()
            if not (np.abs(column @ output) > (1 - 1e-9) * lengths * np.linalg.norm(column)).any():
                self.dropped_.append(index)
        return self

    def transform(self, X: Array) -> Array:
        """Return the dropped columns, then the screened ones."""
        return np.column_stack([X[:, self.dropped_], self.estimator.transform(X)])
