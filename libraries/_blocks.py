"""A design matrix stored as dense blocks of rows, each without its all-zero columns.

Dummy columns, and above all their products, are mostly zero. Sorting rows by their pattern of
zeros leaves each block a fraction of the columns, and dense blocks keep the speed of BLAS.
Products use `np.dot`: `@` holds the interpreter's lock when its result is small, and stalls other threads.
"""

from dataclasses import dataclass

import numpy as np

from libraries._base import moments
from superlearner_h._clusters import Array

_BLOCK_ROWS = 2048
_SMALL = 8192


@dataclass(frozen=True, eq=False)
class Blocks:
    """An intercept, the scaled columns `(X - center) * scale`, and perhaps their pairwise products.

    Vectors over rows are in the order `order`. Each block is (rows, columns, columns × rows).
    """

    blocks: list[tuple[slice, Array, Array]]
    order: Array
    width: int
    center: Array
    scale: Array

    @classmethod
    def build(cls, X: Array, weights: Array, *, pairs: bool = False) -> "Blocks":
        """Scale and store `X`. Columns that are often zero are left uncentered, to stay sparse."""
        count, width = X.shape
        center, scale = moments(X, weights)
        order, step = np.arange(count), max(count, 1)
        if count > _SMALL or (pairs and count > _BLOCK_ROWS):
            filled = np.count_nonzero(X, axis=0) / count
            center[filled < 0.7] = 0
            pattern = np.zeros(count, dtype=np.int64)
            for column in np.argsort(filled, kind="stable")[: min(np.count_nonzero(filled < 0.7), 60)]:
                pattern = 2 * pattern + (X[:, column] != 0)
            order, step = np.argsort(pattern, kind="stable"), _BLOCK_ROWS
        scaled = X.T.take(order, axis=1)
        scaled -= center[:, None]
        scaled *= scale[:, None]
        blocks = [
            (rows, *_block(scaled[:, rows], pairs))
            for start in range(0, count, step)
            if (rows := slice(start, start + step))
        ]
        return cls(blocks, order, 1 + width + pairs * width * (width - 1) // 2, center, scale)

    def times(self, coefficients: Array) -> Array:
        """Return the linear predictor."""
        return np.concatenate([np.dot(coefficients[columns], block) for _, columns, block in self.blocks])

    def cross(self, values: Array) -> Array:
        """Return X'values."""
        total = np.zeros(self.width)
        for rows, columns, block in self.blocks:
            total[columns] += np.dot(block, values[rows])
        return total

    def gram(self, weights: Array) -> Array:
        """Return X'diag(weights)X."""
        roots = np.sqrt(weights)
        total = np.zeros((self.width, self.width))
        for rows, columns, block in self.blocks:
            weighted = block * roots[rows]
            if len(columns) == self.width:
                total += np.dot(weighted, weighted.T)
            else:
                total[columns[:, None], columns] += np.dot(weighted, weighted.T)
        return total


def _block(scaled: Array, pairs: bool) -> tuple[Array, Array]:
    width = len(scaled)
    live = np.flatnonzero(scaled.any(axis=1))
    main = scaled[live]
    columns, parts = [np.zeros(1, dtype=int), 1 + live], [np.ones((1, scaled.shape[1])), main]
    if pairs:
        filled = (main != 0).astype(np.float32)
        left, right = np.nonzero(np.triu(np.dot(filled, filled.T), 1))
        first, second = live[left], live[right]
        columns.append(width + first * (2 * width - first - 1) // 2 + second - first)
        parts.append(main[left] * main[right])
    return np.concatenate(columns), np.concatenate(parts)
