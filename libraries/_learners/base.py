"""What the learners share: checks on input, and folds for their own tuning.

A learner's fitted attributes are plain numbers, text and arrays, so that a saved model does not
depend on the version of the library that fitted it.
"""

import math
from functools import cache
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import _check_sample_weight, validate_data

from superlearner_h._data import Array
from superlearner_h._support import InputError


def _is_clean(values: Any, ndim: int) -> bool:
    """Spot the arrays that the engine passes. scikit-learn's checks cost more than a small fit."""
    return (
        type(values) is np.ndarray
        and values.dtype == np.float64
        and values.ndim == ndim
        and values.size > 0
        and math.isfinite(values.sum())
    )


def read_fit(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any = None
) -> tuple[Array, Array, Array, Array]:
    """Return X, y, weights of mean 1 and groups, without the rows of weight zero."""
    if _is_clean(X, 2) and _is_clean(y, 1) and len(X) == len(y):
        estimator.n_features_in_ = X.shape[1]
        vars(estimator).pop("feature_names_in_", None)
    else:
        empty = getattr(X, "shape", (0, 1))[1:] == (0,)
        X, y = validate_data(
            estimator, X, y, dtype=float, y_numeric=True, ensure_min_features=0 if empty else 1
        )
        y = y.astype(float)
    weights = sample_weight
    if not (_is_clean(weights, 1) and len(weights) == len(y) and weights.min() > 0):
        weights = _check_sample_weight(weights, X, dtype=np.float64, ensure_non_negative=True)
    groups = np.arange(len(y)) if groups is None else np.asarray(groups)
    if not weights.all():
        if not weights.any():
            raise ValueError("Sample weights must contain at least one non-zero number.")
        X, y, weights, groups = (values[weights > 0] for values in (X, y, weights, groups))
    return X, y, weights / weights.mean(), groups


def read_folds(
    estimator: Any, X: Any, y: Any, sample_weight: Any, folds: Any
) -> tuple[Array, Array, Array, Array, int]:
    """Do as `read_fit`, with the rows' folds in place of groups. Also count the folds."""
    folds = np.asarray(folds)
    if folds.shape != (len(y),) or folds.dtype.kind not in "iu" or folds.min() < -1:
        raise InputError("folds must have a whole number for each row: its fold from 0 up, or -1 for none.")
    return *read_fit(estimator, X, y, sample_weight, folds.astype(np.int64)), int(folds.max()) + 1


def read_new(estimator: Any, X: Any) -> Array:
    """Check the rows that a fitted learner is to predict."""
    if not hasattr(estimator, "n_features_in_"):
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    if _is_clean(X, 2) and X.shape[1] == estimator.n_features_in_:
        return X
    least = min(estimator.n_features_in_, 1)
    return validate_data(estimator, X, dtype=float, reset=False, ensure_min_features=least)


class Learner(RegressorMixin, BaseEstimator):
    """A regressor that predicts the outcome's mean."""

    n_features_in_: int

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        """Reading the signature anew for every clone would cost as much as a small fit."""
        return list(super()._get_param_names())

    def __copy__(self) -> Self:
        """The usual way, through pickling's hooks, would cost more than one of many fits made together."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def predict(self, X: Any) -> Array:
        """Predict the expected outcome. For a binary outcome it is a probability."""
        return self._predict(read_new(self, X))

    def _check_stored(self) -> None:
        """Refuse fitted attributes, just loaded from a file, that a prediction could not safely use."""

    def _predict(self, X: Array) -> Array:
        raise NotImplementedError


def is_continuous(column: Array) -> bool:
    """Tell whether a column has enough distinct values (five) to bend a curve through."""
    if not ((column != 0) & (column != 1)).any():
        return False
    return any(len(np.unique(part)) > 4 for part in (column[:100], column))


def tuning_folds(groups: Array, count: int) -> Array:
    """Deal whole groups to at most `count` folds, in turn.

    Whole-number ids are dealt by their remainder where that is even enough. A group then keeps its
    fold when another is left out, so the tuning adds little noise to a jackknife.
    """
    ids, codes = np.unique(groups, return_inverse=True)
    if ids.dtype.kind in "iu":
        sizes = np.bincount(ids % count, minlength=count)
        if sizes.min() > 0 and sizes.max() <= 1.5 * sizes.mean() + 1:
            return groups % count
    return codes % count
