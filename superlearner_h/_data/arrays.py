"""The type of our arrays, and two operations that NumPy lacks or is slow at."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def sum_by(labels: Array, values: Array, count: int = 0) -> Array:
    """Add up the rows of `values` that share a label. Labels run from 0."""
    if values.ndim == 1:
        return np.bincount(labels, values, minlength=count)
    totals = np.empty((values.shape[1], max(count, labels.max() + 1)))
    for total, column in zip(totals, values.T, strict=True):
        total[:] = np.bincount(labels, column, minlength=count)
    return totals.T


def take_rows(values: Array, rows: Array) -> Array:
    """Gather rows of a column-major matrix into another."""
    return values.T.take(rows, axis=1).T
