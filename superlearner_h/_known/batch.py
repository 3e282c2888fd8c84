"""Rows to learn from or to predict, with their clusters' ids."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, Table
from superlearner_h._reading import locate_ids
from superlearner_h._support import warn

ENOUGH_TO_TELL = 20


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

    def places(self, known: list[pd.Index]) -> list[Array]:
        """Return where each of its clusters, and subclusters, is among the `known` ones, or -1."""
        found = [locate_ids(each, wanted) for each, wanted in zip(known, self.ids, strict=True)]
        for message in found[-1][1]:  # a subcluster's id includes its cluster's
            warn(message)
        return [places for places, _ in found]

    def joined(self, known: list[pd.Index], places: list[Array]) -> tuple[list[pd.Index], list[Array]]:
        """Append the ids that have no place yet to the `known` ones. Return those, and all the places."""
        pairs = list(zip(known, self.ids, places, strict=True))
        ids = [old.append(new[at < 0]).set_names(old.names) if len(old) else new for old, new, at in pairs]
        return ids, [np.where(at < 0, len(old) + np.cumsum(at < 0) - 1, at) for old, _, at in pairs]

    def warn_if_repeated(self, places: Array, totals: Array, outcomes: Array) -> None:
        """Compare the finest groups with the known ones' precisions (`totals`) and mean `outcomes`."""
        finest, seen = self.sample.clusters.levels[-1], places >= 0
        if finest.sizes[seen].sum() < ENOUGH_TO_TELL:
            return
        means = finest.mean(self.sample.outcome)[seen].reshape(seen.sum(), -1)
        same = np.isclose(finest.sum(self.precisions)[seen], totals[places[seen]], 1e-9, 0)
        same &= np.isclose(means, outcomes[places[seen]].reshape(means.shape), 1e-9, 0).all(axis=1)
        telling = (means % 1 != 0).any(axis=1)  # a few zeros and ones often recur by chance
        if telling.any() and same[telling].mean() > 0.9:
            warn(
                "These rows have the same number and the same mean outcome as those already known for their "
                "clusters. If they are the same rows, they now count twice: give only new ones."
            )

    def keep_rows(self, kept: Array, weights: Array | None = None) -> "Batch":
        """Keep the marked rows, perhaps with new `weights`."""
        if kept.all() and weights is None:
            return self
        levels = zip(self.ids, self.sample.clusters.levels, strict=True)
        ids = [names[np.flatnonzero(level.sum(kept * 1))] for names, level in levels]
        own = None if self.weights is None else self.weights[kept]
        return Batch(self.sample.keep_rows(kept, weights), ids, self.precisions[kept], self.rates, own)
