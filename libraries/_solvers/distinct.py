"""Find the rows that repeat. With only categories for columns, many thousands may be of a few dozen kinds."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array

# Fewer rows are fitted about as fast as they would be merged.
_LEAST_ROWS = 2000


def distinct_rows(*columns: Array) -> tuple[Array, Array] | None:
    """Return one row of each kind and every row's kind, or None unless that halves their number.

    Rows are sorted into kinds by a random sum of their values, and then compared.
    """
    count = len(columns[0])
    if count < _LEAST_ROWS:
        return None
    factors = 1 + np.random.default_rng(0).random(len(columns))
    kinds, sums = pd.factorize(sum(map(np.multiply, factors, columns)), use_na_sentinel=False)
    if 2 * len(sums) > count:
        return None
    rows = np.empty(len(sums), dtype=np.int64)
    rows[kinds] = np.arange(count)
    return (rows, kinds) if all(np.array_equal(column[rows][kinds], column) for column in columns) else None
