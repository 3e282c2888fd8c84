"""The residuals of the working model: their covariance, and the degrees of freedom of their squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from superlearner_h._data import Array

from .working_model import by_unit, project

# From here on Student's t is the normal to within 0.2%, so unequal variances are not looked into.
_MANY_DF = 1000


@dataclass(frozen=True, eq=False)
class Residuals:
    """(I − H) times independent errors of these `variances`, one for each assignment unit.

    H is `basis @ basis.T` plus the same of the `strata`. Each method takes `loadings`, the weight of each
    residual in its independent unit's term. G is the covariance of those terms, which is never formed.
    """

    basis: Array
    strata: sparse.csr_array | None
    units: Array
    variances: Array

    def term_variances(self, loadings: Array) -> Array:
        """Return the diagonal of G."""
        lengths, left, right = self._factors(loadings)
        return lengths + 2 * (left * right).sum(axis=1)

    def degrees_of_freedom(self, loadings: Array) -> float:
        """Return Satterthwaite's, (tr G)² / Σ G², for the terms' sum of squares."""
        lengths, left, right = self._factors(loadings)
        diagonal, mixed = 2 * (left * right).sum(axis=1), left.T @ right
        squares = lengths @ lengths + 2 * lengths @ diagonal
        squares += 2 * (mixed * mixed.T).sum() + 2 * ((left.T @ left) * (right.T @ right)).sum()
        if squares <= 1e-12 * lengths @ lengths:
            return 1.0
        return float((lengths.sum() + diagonal.sum()) ** 2 / squares)

    def _factors(self, loadings: Array) -> tuple[Array, Any, Any]:
        """Return d, L and R, for which G = diag(d) + L R' + R L'."""
        weighted = loadings * self.variances
        left = project(self.units, loadings, self.basis, self.strata)
        right = left @ self._half_gram - project(self.units, weighted, self.basis, self.strata)
        return by_unit(self.units, loadings * weighted), left, right

    @cached_property
    def _half_gram(self) -> Any:
        """T, for which T + T' is the columns' weighted cross-product. Its shape keeps L T as sparse as L."""
        weighted = self.basis * self.variances[:, None]
        dense = self.basis.T @ weighted / 2
        if self.strata is None:
            return dense
        own = sparse.diags_array((self.strata**2).T @ self.variances / 2)
        return sparse.block_array([[dense, None], [self.strata.T @ weighted, own]], format="csr")


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom:
    """The lesser of Bell and McCaffrey's and of Welch's, and at `most` the residual ones.

    The first are those of `equal` variances, and the second of each arm's own estimated one. Welch's alone
    are too many where a small arm's variance comes out low by chance. `loadings` is assignment units × arms:
    the weight of each residual in each mean, over the root of 1 − its unit's leverage.
    """

    equal: Residuals
    by_arm: Residuals
    loadings: Array
    most: float

    def __call__(self, contrast: Array) -> float:
        """Return those of a linear contrast of the arms' means."""
        scaled = self.loadings @ (contrast / np.abs(contrast).max())
        df = self.equal.degrees_of_freedom(scaled)
        if df < _MANY_DF:
            df = min(df, self.by_arm.degrees_of_freedom(scaled))
        return max(min(df, self.most), 1.0)
