"""Rows to learn from or to predict, with their clusters' ids."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, Table


@dataclass(frozen=True, eq=False)
class Batch:
    """A sample, each level's ids in stored order, and how many observations each row is worth.

    `weights` are the user's own, if there are any. With `rates`, they are times.
    """

    sample: Sample
    ids: list[pd.Index]
    precisions: Array
    rates: bool = False
    weights: Array | None = None

    @classmethod
    def of(cls, table: Table, *, rates: bool) -> "Batch":
        """The weight of a rate is its time. Other weights only share out their cluster's effective size."""
        clusters = table.sample.clusters
        if rates and table.weight_unit is not None:
            precisions = clusters.weights * table.weight_unit
        else:
            precisions = clusters.shares * clusters.spread(clusters.effective_sizes)
        ids = [names[order] for names, order in zip(table.level_ids, table.order.levels, strict=True)]
        weights = None if table.weight_unit is None else clusters.weights * table.weight_unit
        return cls(table.sample, ids, precisions, rates, weights)

    @property
    def row_precisions(self) -> Array:
        """The precision of each row's own outcome. A weight changes that only if it is a rate's time."""
        return np.maximum(self.precisions, 1e-100) if self.rates else np.ones(len(self.precisions))

    def keep_rows(self, kept: Array, weights: Array | None = None) -> "Batch":
        """Keep the marked rows, perhaps with new `weights`."""
        if kept.all() and weights is None:
            return self
        levels = zip(self.ids, self.sample.clusters.levels, strict=True)
        ids = [names[np.flatnonzero(level.sum(kept * 1))] for names, level in levels]
        own = None if self.weights is None else self.weights[kept]
        return Batch(self.sample.keep_rows(kept, weights), ids, self.precisions[kept], self.rates, own)
