"""A design matrix stored as dense blocks of rows, each without its all-zero columns.

Dummy columns, and above all their products, are mostly zero. Sorting rows by their pattern of
zeros leaves each block a fraction of the columns, and dense blocks keep the speed of BLAS.
Products use `np.dot`: `@` holds the interpreter's lock when its result is small, and stalls other threads.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, chunks

from .columns import moments

# Long blocks make fewer calls, at each of which threads trade the lock. Short ones drop more products.
_BLOCK_ROWS = 8192
_PAIR_ROWS = 2048
# Rows are put in order this many at a time, which is faster than by blocks and smaller than all at once.
_GATHERED_ROWS = 16 * _BLOCK_ROWS
# Up to this width, BLAS's general product beats its symmetric one.
_NARROW = 8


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
        X, (count, width) = np.asfortranarray(X), X.shape
        center, scale = moments(X, weights)
        order, step = np.arange(count), _PAIR_ROWS if pairs else _BLOCK_ROWS
        if count > step:
            present = X.T != 0
            filled = np.array([np.count_nonzero(column) for column in present]) / count
            center[filled < 0.7] = 0
            order, step = _by_pattern(present, filled), step // 2 if pairs else step
        blocks, places = [], iter(chunks(count, step))
        for gathered in chunks(count, _GATHERED_ROWS):
            values = X.T if count <= step else X.T.take(order[gathered], axis=1, mode="wrap")
            for rows in chunks(values.shape[1], step):
                blocks.append((next(places), *_block(values[:, rows], center, scale, pairs)))
        return cls(blocks, order, 1 + width + pairs * width * (width - 1) // 2, center, scale)

    def first(self, count: int) -> "Blocks":
        """Keep the first columns, of which the intercept is one."""
        ends = (np.searchsorted(columns, count) for _, columns, _ in self.blocks)
        blocks = [
            (rows, columns[:end], block[:end])
            for (rows, columns, block), end in zip(self.blocks, ends, strict=True)
        ]
        return Blocks(
            blocks, self.order, min(count, self.width), self.center[: count - 1], self.scale[: count - 1]
        )

    @cached_property
    def _whole(self) -> Array | None:
        """The only block, if it has every column. Small fits would spend their time on bookkeeping."""
        block = self.blocks[0][2]
        return block if block.shape == (self.width, len(self.order)) else None

    def times(self, coefficients: Array) -> Array:
        """Return the linear predictor, or one for each row of `coefficients`."""
        if self._whole is not None:
            return np.dot(coefficients, self._whole)
        parts = [np.dot(coefficients.take(columns, axis=-1), block) for _, columns, block in self.blocks]
        return np.concatenate(parts, axis=-1)

    def cross(self, values: Array) -> Array:
        """Return X'values, or that for each row of `values`."""
        if self._whole is not None:
            return np.dot(values, self._whole.T)
        total = np.zeros((*values.shape[:-1], self.width))
        for rows, columns, block in self.blocks:
            total[..., columns] += np.dot(values[..., rows], block.T)
        return total

    def gram(self, weights: Array, among: Array | None = None) -> Array:
        """Return X'diag(weights)X, over all rows or those `among`, which increase."""
        if self._whole is not None and self.width <= _NARROW:
            block = self._whole if among is None else self._whole.take(among, axis=1)
            return np.dot(block * (weights if among is None else weights[among]), block.T)
        total = np.zeros((self.width, self.width))
        for rows, columns, block in self.blocks:
            if among is None:
                weighted = block * np.sqrt(weights[rows])
            else:
                inside = among[slice(*np.searchsorted(among, [rows.start, rows.stop]))]
                weighted = block.take(inside - rows.start, axis=1)
                weighted *= np.sqrt(weights[inside])
            if len(columns) == self.width:
                total += np.dot(weighted, weighted.T)
            else:
                total[columns[:, None], columns] += np.dot(weighted, weighted.T)
        return total


def _by_pattern(present: Array, filled: Array) -> Array:
    """Order the rows by which of the sparse columns they have, the rarest first."""
    bits, pattern = present.shape[1].bit_length(), np.zeros(present.shape[1], dtype=np.int64)
    for column in np.argsort(filled, kind="stable")[: min(np.count_nonzero(filled < 0.7), 63 - bits)]:
        pattern += pattern
        pattern += present[column]
    # With each row's number in its last bits, a quick sort of the values does for a stable one of places.
    return np.sort(pattern << bits | np.arange(len(pattern))) & (2**bits - 1)


def _block(values: Array, center: Array, scale: Array, pairs: bool) -> tuple[Array, Array]:
    width, scaled = len(values), np.subtract(values, center[:, None], order="C")
    live = np.flatnonzero((scaled != 0).any(axis=1) & (scale > 0))
    main, columns = scaled[live], np.concatenate([[0], 1 + live])
    main *= scale[live, None]
    if pairs:
        filled = (main != 0).astype(np.float32)
        left, right = np.nonzero(np.triu(np.dot(filled, filled.T), 1))
        first, second = live[left], live[right]
        columns = np.concatenate([columns, width + first * (2 * width - first - 1) // 2 + second - first])
    block = np.empty((len(columns), scaled.shape[1]))
    block[0], block[1 : 1 + len(live)] = 1, main
    if pairs:
        products = main.take(left, axis=0, out=block[1 + len(live) :], mode="clip")
        products *= main[right]
    return columns, block
