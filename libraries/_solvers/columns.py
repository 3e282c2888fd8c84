"""Passes over the columns of a long matrix."""

import numpy as np

from superlearner_h._data import Array, chunks


def moments(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return each column's mean, and one over its standard deviation (zero if it is constant)."""
    shares = weights / weights.sum()
    mean = np.dot(shares, X)
    variance = np.zeros(len(mean))
    for rows in chunks(len(X)):
        squares = X[rows] - mean
        squares *= squares
        variance += np.dot(shares[rows], squares)
    spread = np.sqrt(variance)
    return mean, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-11 * np.abs(mean))
