"""Screeners: pipeline steps that choose columns inside the training fold."""

from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from libraries._solvers import moments
from superlearner_h._data import Array

from .base import read_fit
from .elastic_net import Lasso


class _Screener(SelectorMixin, BaseEstimator):
    min_columns: int
    max_columns: int | None

    def _select(self, passed: Array, strengths: Array) -> None:
        """Keep the columns that passed, topped up or cut down by strength."""
        count = max(int(passed.sum()), self.min_columns)
        ranked = np.lexsort((-strengths, ~passed))[:count][: self.max_columns]
        self.support_ = np.isin(np.arange(len(passed)), ranked)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _correlations(X: Array, y: Array, weights: Array) -> Array:
    both = np.column_stack([X, y])
    center, scale = moments(both, weights)
    both = (both - center) * scale
    return np.abs((weights * both[:, -1]) @ both[:, :-1] / len(y)).clip(0, 1 - 1e-15)


class CorrelationScreener(_Screener):
    """Keep the columns whose weighted correlation with the outcome is significant.

    Args:
        p_value: The threshold of a test that treats rows as independent.
        min_columns: Keep at least this many, the strongest first.
        max_columns: Keep at most this many.
    """

    def __init__(self, p_value: float = 0.1, min_columns: int = 2, max_columns: int | None = None) -> None:
        self.p_value = p_value
        self.min_columns = min_columns
        self.max_columns = max_columns

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the columns."""
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        strengths, df = _correlations(X, y, weights), max(len(y) - 2, 1)
        self._select(
            2 * stats.t.sf(strengths * np.sqrt(df / (1 - strengths**2)), df) <= self.p_value, strengths
        )
        return self


class LassoScreener(_Screener):
    """Keep the columns that a tuned `Lasso` keeps.

    Args:
        min_columns: Keep at least this many, adding those most correlated with the outcome.
        max_columns: Keep at most this many, the largest standardized coefficients first.
    """

    def __init__(self, min_columns: int = 2, max_columns: int | None = None) -> None:
        self.min_columns = min_columns
        self.max_columns = max_columns

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the columns."""
        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        sizes = np.abs(Lasso().fit(X, y, weights, groups).coef_) * X.std(axis=0)
        self._select(sizes > 0, np.where(sizes > 0, sizes, _correlations(X, y, weights)))
        return self
