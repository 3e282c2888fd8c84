"""Quantile regression, on straight lines or natural splines."""

from typing import Any, Self

from libraries._solvers import FAMILIES, Blocks, minimize_pinball
from superlearner_h._support import check_probability

from .base import read_fit
from .splines import SplineGLM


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
