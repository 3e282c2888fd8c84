"""The mean, and generalized linear models without a penalty."""

import copy
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from libraries._solvers import (
    FAMILIES,
    Blocks,
    Family,
    Maximum,
    choose_family,
    maximize_likelihood,
    maximize_without_folds,
)
from superlearner_h._data import Array, chunks
from superlearner_h._ensemble import narrowing_folds
from superlearner_h._support import MAX_ENCODED_COLUMNS, InputError

from .base import Learner, read_fit, read_folds


class Mean(Learner):
    """Predict the weighted mean of the outcome, whatever the covariates."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take the mean."""
        _, y, weights, _ = read_fit(self, X, y, sample_weight)
        self.mean_ = float(np.clip(weights @ y / len(y), y.min(), y.max()))
        return self

    def fit_folds(self, X: Any, y: Any, folds: Any, sample_weight: Any = None) -> Iterator[Self | None]:
        """Fit, and give a copy for each fold that was fitted without it."""
        X, y, weights, folds, count = read_folds(self, X, y, sample_weight, folds)
        self.fit(X, y, weights)
        totals, sizes = (
            _sum_of_others(np.bincount(folds + 1, each, count + 1))[1:] for each in (weights * y, weights)
        )
        means = np.divide(totals, sizes, out=np.full(count, np.nan), where=sizes > 0).clip(y.min(), y.max())
        return (None if math.isnan(mean) else self._with_mean(mean) for mean in means.tolist())

    def _with_mean(self, mean: float) -> Self:
        other = copy.copy(self)
        other.mean_ = mean
        return other

    def _predict(self, X: Array) -> Array:
        return np.full(len(X), self.mean_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


def _sum_of_others(values: Array) -> Array:
    """Add those before and after each value. Taking it from the total would leave its rounding error."""
    return np.append(0, values[:-1].cumsum()) + np.append(values[:0:-1].cumsum()[::-1], 0)


class Linear(Learner):
    """A learner whose fit is `intercept_ + X @ coef_` on the scale of its family."""

    def _keep(self, design: Blocks, coefficients: Array, family: Family) -> Self:
        self.family_ = family.name
        self.coef_ = coefficients[1 : 1 + len(design.scale)] * design.scale
        self.intercept_ = float(coefficients[0] - self.coef_ @ design.center)
        return self

    def _linear(self, X: Array) -> Array:
        return self.intercept_ + X @ self.coef_

    def _predict(self, X: Array) -> Array:
        parts = [self._linear(X[rows]) for rows in chunks(len(X))]
        return FAMILIES[self.family_].mean(np.concatenate(parts) if parts[1:] else parts[0])


class GLM(Linear):
    """Unpenalized maximum likelihood, as R's `glm`. Collinear columns and separation do not stop it.

    Args:
        family: `"binomial"` (logistic, fractions included), `"gaussian"` (least squares), `"poisson"`
            (log-linear; for a rate, give events over time, weighted by time), or `"auto"`, which is
            logistic when the outcome lies in [0, 1] and spans at least 0.00001, and otherwise least squares.
        interactions: Add the product of every pair of columns.
    """

    def __init__(self, family: str = "auto", interactions: bool = False) -> None:
        self.family = family
        self.interactions = interactions

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Maximize the weighted likelihood."""
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        self._maximize(X, y, weights)
        return self

    def fit_folds(self, X: Any, y: Any, folds: Any, sample_weight: Any = None) -> Iterator[Self | None]:
        """Fit, and give a copy for each fold that was fitted without it.

        A fold whose absence changes the family, or brings collinearity or separation, gets None.
        """
        X, y, weights, folds, count = read_folds(self, X, y, sample_weight, folds)
        design, whole = self._maximize(X, y, weights)
        family = FAMILIES[self.family_]
        # The product with a column that was dropped as collinear depends on where that column was centered.
        if self.interactions and not np.isin(1 + np.flatnonzero(design.scale), whole.columns).all():
            return iter([None] * count)
        others = {
            fold for fold, rest in narrowing_folds(y, folds) if choose_family(self.family, rest) is not family
        }
        ordered = y[design.order], weights[design.order], folds[design.order]
        found = maximize_without_folds(design, *ordered, family, whole, count)
        return (
            None if each is None or fold in others else GLM._keep(copy.copy(self), design, each, family)
            for fold, each in enumerate(found)
        )

    def _maximize(self, X: Array, y: Array, weights: Array) -> tuple[Blocks, Maximum]:
        family, width = choose_family(self.family, y), X.shape[1]
        if self.interactions and width * (width + 1) // 2 > MAX_ENCODED_COLUMNS:
            raise InputError(
                f"The products of {width} columns are past the limit of {MAX_ENCODED_COLUMNS:,} columns. "
                "Give this candidate fewer columns, or screen them first."
            )
        design = Blocks.build(X, weights, pairs=bool(self.interactions))
        found = maximize_likelihood(design, y[design.order], weights[design.order], family)
        self._keep(design, found.coefficients, family)
        return design, found

    def _keep(self, design: Blocks, coefficients: Array, family: Family) -> Self:
        super()._keep(design, coefficients, family)
        if self.interactions:
            width = len(design.scale)
            self.center_ = design.center
            self.pair_coef_ = np.zeros((width, width))
            self.pair_coef_[np.triu_indices(width, 1)] = coefficients[1 + width :]
            self.pair_coef_ *= np.outer(design.scale, design.scale)
        return self

    def _linear(self, X: Array) -> Array:
        if not self.interactions:
            return super()._linear(X)
        centered = (X - self.center_).T
        return super()._linear(X) + np.einsum("ij,ij->j", self.pair_coef_ @ centered, centered)
