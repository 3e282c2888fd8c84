"""Additive models on natural cubic splines: of the mean, as a GLM, and of a quantile."""

from typing import Any, Self

import numpy as np

from libraries._solvers import FAMILIES, Blocks, choose_family, maximize_likelihood, minimize_pinball
from superlearner_h._data import Array
from superlearner_h._support import check_count, check_probability

from .base import is_continuous, read_fit
from .glm import Linear


class SplineGLM(Linear):
    """A GLM with a natural cubic spline for each column of five or more values. Much faster than `GAM`.

    Args:
        df: Degrees of freedom per spline. Knots are quantiles, and the fit is linear beyond them.
        family: As in `GLM`.
    """

    def __init__(self, df: int = 3, family: str = "auto") -> None:
        self.df = df
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Place the knots, and maximize the weighted likelihood."""
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        self._place_knots(X)
        family = choose_family(self.family, y)
        design = Blocks.build(self._expand(X), weights)
        found = maximize_likelihood(design, y[design.order], weights[design.order], family)
        self._keep(design, found.coefficients, family)
        return self

    def _place_knots(self, X: Array) -> None:
        check_count("df", self.df, 1)
        levels = np.linspace(0.05, 0.95, self.df + 1)
        self.knots_ = [
            np.unique(np.quantile(column, levels, method="nearest")) if is_continuous(column) else np.empty(0)
            for column in X.T
        ]

    def _expand(self, X: Array) -> Array:
        parts = [X.T]
        for column, knots in zip(X.T, self.knots_, strict=True):
            if len(knots) > 2:
                past = np.maximum(column - knots[:, None], 0) / (knots[-1] - knots[0])
                cubes = past * past * past
                bends = (cubes[:-1] - cubes[-1]) * ((knots[-1] - knots[0]) / (knots[-1] - knots[:-1, None]))
                parts.append(bends[:-1] - bends[-1])
        return np.concatenate(parts).T

    def _linear(self, X: Array) -> Array:
        return super()._linear(self._expand(X))


class QuantileRegression(SplineGLM):
    """Koenker and Bassett's regression, as R's `rq`. It predicts a quantile of the outcome, and not its mean.

    Args:
        quantile: The share of outcomes that lie below the prediction.
        df: Degrees of freedom of each column's natural spline, as in `SplineGLM`. 1 is a straight line.
    """

    def __init__(self, quantile: float = 0.5, df: int = 1) -> None:
        self.quantile = quantile
        self.df = df

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Minimize the weighted pinball loss."""
        check_probability("quantile", self.quantile)
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        self._place_knots(X)
        design = Blocks.build(self._expand(X), weights)
        coefficients = minimize_pinball(design, y[design.order], weights[design.order], self.quantile)
        self._keep(design, coefficients, FAMILIES["gaussian"])
        return self
