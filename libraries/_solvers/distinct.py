"""Find the rows that repeat. With only categories for columns, many thousands may be of a few dozen kinds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from superlearner_h._data import Array

# Fewer rows are fitted about as fast as they would be merged. As many show whether rows repeat at all.
_LEAST_ROWS = 2000


def distinct_rows(*columns: Array) -> tuple[Array, Array] | None:
    """Return one row of each kind and every row's kind, or None unless that halves their number."""
    count = len(columns[0])
    if count < _LEAST_ROWS:
        return None
    if _kinds([column[:_LEAST_ROWS] for column in columns]).max() > 0.99 * _LEAST_ROWS:
        return None
    kinds = _kinds(columns)
    if 2 * kinds.max() >= count:
        return None
    rows = np.empty(kinds.max() + 1, dtype=np.int64)
    rows[kinds] = np.arange(count)
    return (rows, kinds) if all(np.array_equal(column[rows][kinds], column) for column in columns) else None


def _kinds(columns: Sequence[Array]) -> Array:
    """Number the rows by a random sum of their values. Rounding can give unlike rows one number."""
    factors = 1 + np.random.default_rng(0).random(len(columns))
    return pd.factorize(sum(map(np.multiply, factors, columns)), use_na_sentinel=False)[0]
