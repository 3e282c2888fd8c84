"""Put rows and clusters in an order that depends on their content alone, and back again."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, take_rows
from .clusters import Clusters
from .encoding import Column
from .sample import Covariates, Sample, one_number


@dataclass(frozen=True, eq=False)
class Order:
    """The user's position of each stored row, and the user's number of each stored cluster and subcluster."""

    rows: Array
    clusters: Array
    subclusters: Array | None = None

    @property
    def levels(self) -> list[Array]:
        """The numbers of the clusters, and then of the subclusters, as in `Clusters.levels`."""
        return [self.clusters] if self.subclusters is None else [self.clusters, self.subclusters]

    def restore_rows(self, values: Array) -> Array:
        """Put stored rows back in the user's order."""
        return values[np.argsort(self.rows)]

    def restore_clusters(self, values: Array, depth: int = 0) -> Array:
        """Put stored clusters, or at `depth` 1 subclusters, back in the order of their ids."""
        return values[np.argsort(self.levels[depth])]


def arrange(
    columns: tuple[Column, ...],
    values: Array,
    codes: Array,
    outcome: Array,
    weights: Array | None,
    subcodes: Array | None = None,
) -> tuple[Sample, Order]:
    """Store the rows cluster by cluster, ordered by a hash of their covariates.

    The stored order owes nothing to the order of the rows or to the spelling of the ids, so
    neither can change a fold, a random learner or a rounding error. `subcodes` numbers subclusters
    across all clusters.
    """
    sizes, weighted = np.bincount(codes), weights is not None
    weights = 1 / sizes[codes] if weights is None else weights / weights.max()
    keys, ties = _hash_rows(values), one_number(outcome)
    cluster_order = _by_content(codes, keys, ties, weights)
    places, subcluster_order = np.argsort(cluster_order)[codes], None
    if subcodes is not None:
        owners = np.empty(subcodes.max() + 1, dtype=int)
        owners[subcodes] = places
        ranked = _by_content(subcodes, keys, ties, weights)
        subcluster_order = ranked[np.argsort(owners[ranked], kind="stable")]
        places = np.argsort(subcluster_order)[subcodes]
    rows = _sort_rows(places, keys, ties, weights)
    subclusters = None if subcodes is None else Clusters(np.bincount(places), weights[rows])
    clusters = Clusters(sizes[cluster_order], weights[rows], subclusters)
    covariates = Covariates.build(columns, take_rows(values, rows), clusters)
    names = tuple(column.name for column in columns)
    sample = Sample(covariates, clusters, outcome[rows], np.arange(len(sizes)), names, weighted=weighted)
    return sample, Order(rows, cluster_order, subcluster_order)


def _by_content(codes: Array, keys: Array, outcome: Array, weights: Array) -> Array:
    """Order clusters by their rows' keys, and then by their outcomes. Those without weight come last."""
    cluster_keys = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(cluster_keys, codes, np.where(weights > 0, keys, np.uint64(0)))
    totals = np.bincount(codes, weights)
    span = np.nanmax(outcome) - np.nanmin(outcome) or 1
    scaled = np.nan_to_num(outcome - np.nanmin(outcome), nan=-1.0) / span
    ties = [totals, np.bincount(codes, weights * scaled**2), np.bincount(codes, weights * scaled)]
    return np.lexsort([*np.round(ties, 9), cluster_keys, totals == 0])


def _sort_rows(clusters: Array, keys: Array, outcome: Array, weights: Array) -> Array:
    """Sort by each argument in turn. One quick sort settles most rows, and only ties need the slow one."""
    bits = np.uint64(int(clusters.max()).bit_length() + 1)
    packed = clusters.astype(np.uint64) << (np.uint64(64) - bits) | keys >> bits
    rows = np.argsort(packed)
    same = np.diff(packed[rows]) == 0
    tied = np.append(same, False) | np.append(False, same)
    rest = np.sort(rows[tied])
    rows[tied] = rest[np.lexsort((weights[rest], outcome[rest], keys[rest], clusters[rest]))]
    return rows


def _hash_rows(values: Array) -> Array:
    """Hash in single precision, so that the last digits a file format keeps do not matter."""
    keys = np.full(len(values), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in values.T:
        with np.errstate(over="ignore"):
            single = np.where(np.isnan(column), np.inf, column + 0.0).astype(np.float32)
        keys += single.view(np.uint32)
        keys *= np.uint64(0xBF58476D1CE4E5B9)
        keys ^= keys >> np.uint64(31)
    return keys
