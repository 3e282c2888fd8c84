"""The residuals of the working model: their covariance, and the degrees of freedom of their squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from superlearner_h._data import Array

from .working_model import by_unit

# From here on, even half as many would widen a 95% interval by under 1%, so Welch's are not worked out.
_MANY_DF = 200
# From here on, t is the normal to a quarter of a thousandth, so the costly hat matrix is left out.
_PLAIN_DF = 5000
# L and R, each units × columns, and both dense or both sparse.
_Block = tuple[Any, Any]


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
        lengths, blocks = self._factors(loadings)
        return lengths + _diagonal(blocks)

    def degrees_of_freedom(self, loadings: Array) -> float:
        """Return Satterthwaite's, (tr G)² / Σ G², for the terms' sum of squares."""
        lengths, blocks = self._factors(loadings)
        diagonal = _diagonal(blocks)
        squares = lengths @ lengths + 2 * lengths @ diagonal + sum(_inner(block, block) for block in blocks)
        if self.strata is not None:
            squares += 2 * _inner(blocks[1], blocks[0])
        if squares <= 1e-12 * lengths @ lengths:
            return 1.0
        return float((lengths.sum() + diagonal.sum()) ** 2 / squares)

    def _factors(self, loadings: Array) -> tuple[Array, list[_Block]]:
        """Return d and the blocks, for which G = diag(d) + Σ (L R' + R L'). That of the strata is sparse."""
        units, basis, strata = self.units, self.basis, self.strata
        weighted = loadings * self.variances
        lengths = by_unit(units, loadings * weighted)
        left = by_unit(units, loadings[:, None] * basis)
        right = left @ self._gram / 2 - by_unit(units, weighted[:, None] * basis)
        if strata is None:
            return lengths, [(left, right)]

        # Each assignment unit has one entry among the strata.
        places, entries = (units, strata.indices), strata.data
        own = np.bincount(strata.indices, entries**2 * self.variances)[strata.indices]
        sparse_left = sparse.csr_array((entries * loadings, places))
        sparse_right = sparse.csr_array((entries * (loadings * own / 2 - weighted), places))
        right += sparse_left @ (strata.T @ (basis * self.variances[:, None]))
        return lengths, [(left, right), (sparse_left, sparse_right)]

    @cached_property
    def _gram(self) -> Array:
        return (self.basis.T * self.variances) @ self.basis


def _diagonal(blocks: list[_Block]) -> Array:
    """Return that of Σ (L R' + R L')."""
    return 2 * np.sum([(left * right).sum(axis=1) for left, right in blocks], axis=0)


def _inner(first: _Block, second: _Block) -> float:
    """Return the sum of the entrywise products of two blocks' L R' + R L'."""
    left, right = first[0].T, first[1].T
    crossed = (left @ second[1]) * (right @ second[0])
    straight = (left @ second[0]) * (right @ second[1])
    return 2 * float(crossed.sum() + straight.sum())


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
        lengths = by_unit(self.equal.units, scaled**2)
        df = float(lengths.sum() ** 2 / max(lengths @ lengths, 1e-300))
        if df < _PLAIN_DF:
            df = self.equal.degrees_of_freedom(scaled)
        if df < _MANY_DF:
            df = min(df, self.by_arm.degrees_of_freedom(scaled))
        return max(min(df, self.most), 1.0)
