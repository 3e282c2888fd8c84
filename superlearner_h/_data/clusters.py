"""Clusters and their weights, for rows that are stored cluster by cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, sum_by

_SMALL_CLUSTER = 8
# From this length on, a few columns are faster one by one than broadcast.
_LONG_COLUMN = 10_000


@dataclass(frozen=True, eq=False)
class Clusters:
    """The number of rows in each cluster (N_j) and the weight of each row (w_ij).

    With three levels, `subclusters` parts the same rows more finely.
    """

    sizes: Array
    weights: Array
    subclusters: "Clusters | None" = None

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Array:
        """The first row of each cluster."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def levels(self) -> list["Clusters"]:
        """These clusters, and then their subclusters if they have any."""
        return [self] if self.subclusters is None else [self, self.subclusters]

    @cached_property
    def owners(self) -> Array:
        """The cluster of each subcluster."""
        return np.searchsorted(self.starts, self.levels[-1].starts, side="right") - 1

    @property
    def branches(self) -> bool:
        """Whether any cluster has more than one subcluster."""
        return len(self.levels[-1]) > len(self)

    @cached_property
    def totals(self) -> Array:
        """What each cluster counts in fits and risks."""
        return self.sum(self.weights)

    @cached_property
    def shares(self) -> Array:
        """The paper's α_ij. The rows of a cluster with no weight share equally."""
        totals = self.spread(self.totals)
        return np.divide(self.weights, totals, out=self.spread(1 / self.sizes), where=totals > 0)

    @cached_property
    def effective_sizes(self) -> Array:
        """Kish's effective number of rows, which is N_j when weights are equal."""
        return 1 / self.sum(self.shares**2)

    def sum(self, values: Array) -> Array:
        """Add up the rows of each cluster."""
        if self._small and values.dtype == np.float64 and values.ndim <= 2:
            return sum_by(self._codes, values)
        return np.add.reduceat(values, self.starts, axis=0)

    def spread(self, values: Array) -> Array:
        """Give each row its cluster's value."""
        if self._small:
            return values.take(self._codes, axis=0)
        return values.repeat(self.sizes, axis=0)

    @property
    def _small(self) -> bool:
        """Whether to go row by row, because `repeat` and `reduceat` pay for every cluster."""
        return len(self.weights) < _SMALL_CLUSTER * len(self)

    @cached_property
    def _codes(self) -> Array:
        return np.arange(len(self)).repeat(self.sizes)

    def mean(self, values: Array) -> Array:
        """Take α-weighted means, which are exact where a cluster is constant."""
        if len(self.weights) == len(self):
            return values.astype(float)
        if values.ndim > 2:
            return self.mean(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        if values.ndim == 2 and len(values) > _LONG_COLUMN:
            return np.array([self.mean(column) for column in values.T]).reshape(-1, len(self)).T
        first = values[self.starts]
        shares = self.shares if values.ndim == 1 else self.shares[:, None]
        return first + self.sum(shares * (values - self.spread(first)))

    def deviations(self, values: Array) -> Array:
        """Subtract from each row its cluster's mean."""
        return values - self.spread(self.mean(values))

    def differs(self, values: Array) -> Array:
        """Mark the rows whose value is not that of their cluster's first row."""
        first = self.spread(values[self.starts])
        return (values != first) & ((values == values) | (first == first))

    def first(self, marked: Array) -> Array:
        """Return each cluster's first marked row, or its first row if none is marked."""
        first = np.minimum.reduceat(np.where(marked, np.arange(len(marked)), len(marked)), self.starts)
        return np.where(first < len(marked), first, self.starts)

    def rows(self, clusters: Array) -> Array:
        """List the rows of the given clusters, which may repeat."""
        sizes = self.sizes[clusters]
        return np.repeat(self.starts[clusters] - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())

    def members(self, clusters: Array) -> Array:
        """List the subclusters of the given clusters, which may repeat."""
        return Clusters(np.bincount(self.owners), self.levels[-1].totals).rows(clusters)

    def take(self, clusters: Array) -> "Clusters":
        """Keep the given clusters, which may repeat."""
        inner = self.subclusters.take(self.members(clusters)) if self.subclusters else None
        return Clusters(self.sizes[clusters], self.weights[self.rows(clusters)], inner)

    def keep_rows(self, kept: Array, weights: Array) -> "Clusters":
        """Keep each row so many times. They get `weights`, and a cluster with none is dropped."""
        sizes = self.sum(kept * 1)
        inner = self.subclusters.keep_rows(kept, weights) if self.subclusters else None
        return Clusters(sizes[sizes > 0], weights, inner)
