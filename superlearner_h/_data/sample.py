"""The encoded data, stored cluster by cluster."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearner_h._support import unknown_column

from .arrays import Array, take_rows
from .clusters import Clusters
from .encoding import Column


@dataclass(frozen=True, eq=False)
class Covariates:
    """Encoded covariates with their cluster means.

    A missing value is NaN in `values` and counts as zero in `means`. `gaps` maps each encoded
    column that has any to its missing share per cluster, so the mean after imputing with `fill`
    is `means + fill * gaps`, and no fold has to aggregate again. `varies` marks the columns that vary
    within clusters, and missing values alone do not make one vary.
    """

    columns: tuple[Column, ...]
    values: Array
    means: Array
    gaps: dict[int, Array]
    varies: Array

    @classmethod
    def build(cls, columns: tuple[Column, ...], values: Array, clusters: Clusters) -> "Covariates":
        """Aggregate rows that are already stored cluster by cluster."""
        means = np.empty((len(clusters), values.shape[1]), order="F")
        varies = np.empty(values.shape[1], dtype=bool)
        gaps = {}
        for index, column in enumerate(values.T):
            varies[index] = clusters.differs(column).any()
            spread = np.fmax.reduce(column) - np.fmin.reduce(column)
            if (missing := np.isnan(column)).any():
                gaps[index] = clusters.mean(missing.astype(float))
                column = np.where(missing, 0.0, column)
            means[:, index] = clusters.mean(column) if varies[index] else column[clusters.starts]
            # The means of a column centered within clusters are rounding noise, not a covariate.
            if np.ptp(means[:, index]) < 1e-7 * spread:
                means[:, index] = means[0, index]
        covariates = cls(columns, values, means, gaps, varies)
        for name in (column.name for column in columns if column.missing):
            features, observed = covariates.positions[name], covariates.observed(name)
            first = clusters.spread(clusters.first(observed))[observed]
            if all((values[observed, index] == values[first, index]).all() for index in features):
                varies[features] = False
        return covariates

    def observed(self, name: Hashable) -> Array:
        """Mark the rows in which one of the user's columns has a value."""
        if not next(column.missing for column in self.columns if column.name == name):
            return np.ones(len(self.values), dtype=bool)
        return self.values[:, self.positions[name][-1]] == 0

    @cached_property
    def positions(self) -> dict[Hashable, range]:
        """Where each of the user's columns lies among the encoded ones."""
        ends = np.cumsum([len(column.features) for column in self.columns], dtype=int).tolist()
        return {c.name: range(end - len(c.features), end) for c, end in zip(self.columns, ends, strict=True)}

    def fill_values(self, totals: Array) -> Array:
        """Return the mean of each column's observed values, with clusters counting `totals`."""
        fill = np.dot(totals, self.means) / totals.sum()
        for index, gap in self.gaps.items():
            observed = totals @ (1 - gap) / totals.sum()
            fill[index] = fill[index] / observed if observed > 1e-12 else 0.0
        return fill

    def cluster_column(self, index: int, fill: Array) -> Array:
        """Return one column's cluster means after imputation."""
        means = self.means[:, index]
        return means + fill[index] * self.gaps[index] if index in self.gaps else means


@dataclass(frozen=True, eq=False)
class Sample:
    """What an ensemble is fitted to.

    `units` numbers each cluster's independent unit, which no fold splits. Candidates choose among
    the `offered` columns, and always get the `required` ones.
    """

    covariates: Covariates
    clusters: Clusters
    outcome: Array
    units: Array
    offered: tuple[Hashable, ...]
    required: tuple[Hashable, ...] = ()

    @cached_property
    def cluster_outcome(self) -> Array:
        """The paper's Y^c."""
        return self.clusters.mean(self.outcome).clip(self.outcome.min(), self.outcome.max())

    @cached_property
    def bounded(self) -> bool:
        """Whether the outcome is a probability, a proportion or a 0/1 indicator."""
        counted = self.outcome[self.clusters.weights > 0]
        return bool(counted.min() >= 0 and counted.max() <= 1)

    @cached_property
    def is_count(self) -> bool:
        """Whether the outcome is a whole number that is never negative."""
        counted = self.outcome[self.clusters.weights > 0]
        return bool(counted.min() >= 0 and not (counted % 1).any())

    @property
    def is_binary(self) -> bool:
        """Whether the outcome takes the two values 0 and 1."""
        return np.array_equal(np.unique(self.outcome[self.clusters.weights > 0]), (0, 1))

    def features(self, names: Sequence[Hashable] | None) -> list[int]:
        """Return the encoded columns for a candidate that asks for `names`, the required ones first."""
        chosen = dict.fromkeys([*self.required, *(self.offered if names is None else names)])
        for name in chosen:
            if name not in self.offered and name not in self.required:
                raise unknown_column(name, self.offered, "among the covariates, but a candidate asks for it")
        return [index for name in chosen for index in self.covariates.positions[name]]

    def take(self, clusters: Array) -> "Sample":
        """Keep the given clusters. One that is taken twice keeps its unit, and so its fold."""
        rows, old = self.clusters.rows(clusters), self.covariates
        gaps = {index: gap[clusters] for index, gap in old.gaps.items()}
        return replace(
            self,
            covariates=replace(old, values=take_rows(old.values, rows), means=old.means[clusters], gaps=gaps),
            clusters=Clusters(self.clusters.sizes[clusters], self.clusters.weights[rows]),
            outcome=self.outcome[rows],
            units=np.unique(self.units[clusters], return_inverse=True)[1],
        )
