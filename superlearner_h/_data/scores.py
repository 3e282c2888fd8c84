"""Normal scores: a column's ranks on the scale of a standard normal, which no odd value can stretch."""

import numpy as np
from scipy.special import ndtri

from .arrays import Array

_RANKS = np.linspace(0, 1, 17)
_SAMPLED = 4000


def score_knots(column: Array) -> Array:
    """Return 2 × knots: some of a column's values, above their mid-ranks' normal scores (van der Waerden)."""
    if len(column) > _SAMPLED:
        column = np.append(column[:: 1 + len(column) // _SAMPLED], [column.min(), column.max()])
    distinct, counts = np.unique(column, return_counts=True)
    # Means of equal rows can differ in their last digits, and are ties all the same.
    firsts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > 1e-13 * np.abs(distinct))
    distinct, counts = distinct[firsts], np.add.reduceat(counts, firsts)
    ranks = (np.cumsum(counts) - counts / 2) / len(column)
    kept = np.unique(np.searchsorted(ranks, _RANKS).clip(max=len(ranks) - 1))
    return np.array([distinct[kept], ndtri(ranks[kept])])


def interpolated(values: Array, knots: list[Array]) -> Array:
    """Map each of the columns through its knots. Beyond the outer ones it is constant."""
    mapped = np.empty(values.shape, order="F")
    for out, column, (places, heights) in zip(mapped.T, values.T, knots, strict=True):
        out[:] = np.interp(column, places, heights)
    return mapped
