"""The best linear prediction of the clusters' effects, from sums over their rows.

A row's residual is z'u + z₀v + e: u is its cluster's effect, v its subcluster's, and e has a variance
proportional to z₀ over the row's precision. Variances here are in units of e's. With two levels, each
cluster is its own subcluster, and v is 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, Clusters, sum_by


@dataclass(frozen=True, eq=False)
class Evidence:
    """Weighted sums: zz' and zr by cluster; z₀z and z₀r by subcluster, with each one's cluster."""

    grams: Array
    scores: Array
    owners: Array
    crosses: Array
    sums: Array

    @classmethod
    def gather(cls, clusters: Clusters, columns: Array, precisions: Array, residuals: Array) -> "Evidence":
        """Add up the rows."""
        width, finest = columns.shape[1], clusters.levels[-1]
        weighted = columns * (precisions / columns[:, 0])[:, None]
        grams = np.empty((len(clusters), width, width))
        for index in range(width):
            products = clusters.sum(weighted[:, index:] * columns[:, index, None])
            grams[:, index, index:] = grams[:, index:, index] = products
        scores, crosses = (
            clusters.sum(weighted * residuals[:, None]),
            finest.sum(columns * precisions[:, None]),
        )
        return cls(grams, scores, clusters.owners, crosses, finest.sum(precisions * residuals))

    @classmethod
    def empty(cls, width: int) -> "Evidence":
        """Return the evidence on no cluster."""
        rows = np.empty((0, width))
        return cls(np.empty((0, width, width)), rows, np.empty(0, dtype=int), rows, np.empty(0))

    def plus(self, other: "Evidence", clusters: Array, subclusters: Array) -> "Evidence":
        """Add the sums of `other` at these places, which may lie past the end."""
        owners = placed(self.owners, subclusters, clusters[other.owners], add=False)
        return Evidence(
            placed(self.grams, clusters, other.grams),
            placed(self.scores, clusters, other.scores),
            owners,
            placed(self.crosses, subclusters, other.crosses),
            placed(self.sums, subclusters, other.sums),
        )

    def lowered(self, amounts: Array) -> "Evidence":
        """Take an amount off each subcluster's precision-weighted sum of residuals, in proportion to z₀."""
        if not len(amounts):
            return self
        pulls = self.crosses * (amounts / self.crosses[:, 0])[:, None]
        return replace(self, scores=self.scores - sum_by(self.owners, pulls), sums=self.sums - amounts)


def placed(old: Array, places: Array, values: Array, *, add: bool = True) -> Array:
    """Return a copy of `old`, lengthened with zeros as needed, with `values` added or put at `places`."""
    new = np.zeros((max(len(old), places.max() + 1), *old.shape[1:]), dtype=old.dtype)
    new[: len(old)] = old
    new[places] = new[places] + values if add else values
    return new


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects u and v, and their uncertainty.

    Given u, a subcluster's v falls by `slopes` times u, and has the variance `doubts`. Those arrays and
    `subclusters` end with the entry of a subcluster never seen, which the place -1 therefore finds.
    `explained` is what the effects take off the residuals' weighted sum of squares.
    """

    clusters: Array
    covariances: Array
    subclusters: Array
    slopes: Array
    doubts: Array
    explained: float

    @classmethod
    def solve(cls, evidence: Evidence, scales: Array, subcluster_scale: float) -> "Effects":
        """Eliminate the subclusters, and solve each cluster's system. Scales are the prior's."""
        grams, scores, owners = evidence.grams, evidence.scores, evidence.owners
        doubts = subcluster_scale**2 / (1 + subcluster_scale**2 * evidence.crosses[:, 0])
        slopes = evidence.crosses * doubts[:, None]
        if subcluster_scale:
            shared = [sum_by(owners, slopes * column[:, None]) for column in evidence.crosses.T]
            grams = grams - np.stack(shared, axis=1)
            scores = scores - sum_by(owners, slopes * evidence.sums[:, None])
        outer = np.outer(scales, scales)
        covariances = np.linalg.inv(np.eye(len(scales)) + grams * outer) * outer
        clusters = np.einsum("jab,jb->ja", covariances, scores)
        subclusters = doubts * evidence.sums - np.einsum("ca,ca->c", slopes, clusters[owners])
        return cls(
            clusters,
            covariances,
            np.append(subclusters, 0.0),
            np.vstack([slopes, np.zeros(len(scales))]),
            np.append(doubts, subcluster_scale**2),
            float(np.sum(clusters * scores) + doubts @ evidence.sums**2),
        )

    def at(self, columns: Array, clusters: Array, subclusters: Array) -> Array:
        """Return the effect on rows with these columns, and these places."""
        own = np.einsum("ia,ia->i", columns, self.clusters[clusters])
        return own + columns[:, 0] * self.subclusters[subclusters]

    def variances(self, columns: Array, clusters: Array, subclusters: Array, groups: Array) -> Array:
        """Return the variance of each group's sum of `at`, from one entry for each of its subclusters."""
        free = sum_by(groups, columns - columns[:, :1] * self.slopes[subclusters])
        owners = placed(np.empty(0, dtype=int), groups, clusters, add=False)
        shared = np.zeros(len(free))
        for index, column in enumerate(free.T):  # one row of the covariances at a time, to spare memory
            shared += column * np.einsum("gb,gb->g", self.covariances[owners, index], free)
        return shared + sum_by(groups, columns[:, 0] ** 2 * self.doubts[subclusters])
