"""What the learners of classes share."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from libraries._learners import read_fit, read_new
from superlearner_h._data import Array


class Classifier(ClassifierMixin, BaseEstimator):
    """A classifier that takes weights. A class whose rows all have weight zero is not among `classes_`."""

    n_features_in_: int

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows' labels."""
        y = column_or_1d(y, warn=True)
        if y.dtype.kind not in "iu":
            check_classification_targets(y)
        labels, codes = np.unique(y, return_inverse=True)
        X, codes, weights, _ = read_fit(self, X, codes.astype(float), sample_weight)
        occurs = np.bincount(codes.astype(int), minlength=len(labels)) > 0
        self.classes_ = labels[occurs]
        if len(self.classes_) > 1:
            self._fit(X, (np.cumsum(occurs) - 1)[codes.astype(int)], weights)
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each of `classes_`."""
        X = read_new(self, X)
        return self._probabilities(X) if len(self.classes_) > 1 else np.ones((len(X), 1))

    def predict(self, X: Any) -> Array:
        """Predict the likeliest class."""
        check_is_fitted(self)
        return self.classes_[self.predict_proba(X).argmax(axis=1)]

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        raise NotImplementedError

    def _probabilities(self, X: Array) -> Array:
        raise NotImplementedError


def softmax(logits: Array) -> Array:
    """Turn classes × rows of logits into rows × classes of probabilities."""
    odds = np.exp(logits - logits.max(axis=0))
    return (odds / odds.sum(axis=0)).T
