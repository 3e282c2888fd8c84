"""What a learner sees: a matrix of encoded columns, or a data frame of the user's own."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Clusters, Column, Covariates, decode

from .summaries import Statistic, statistic_name, summarize

Override = Mapping[int, float]

_LEVELS = ("cluster", "subcluster")


@dataclass(frozen=True, eq=False)
class Inputs:
    """The encoded columns that a learner sees, and the values that stand in for missing ones.

    Unless it is `pooled`, it sees the means of clusters or, at `depth` 1, of subclusters. `context` and
    `subcontext` list the columns whose means at those levels are added, and `summaries` lists further
    statistics, each with its depth and column. With a `form`, the columns `names` are decoded again.
    """

    pooled: bool
    features: list[int]
    context: list[int]
    fill: Array
    depth: int = 0
    subcontext: Sequence[int] = ()
    form: str | None = None
    names: Sequence[Hashable] = ()
    summaries: Sequence[tuple[int, int, Statistic]] = ()

    @property
    def used(self) -> list[int]:
        """The encoded columns from which any input is made."""
        return list(dict.fromkeys([*self.features, *(feature for _, feature, _ in self.summaries)]))

    def rows(self, clusters: Clusters, chosen: Array | None = None) -> tuple[Array, Array]:
        """List what the learner sees as rows of the `chosen` clusters (a mask), and the cluster of each."""
        kept = np.arange(len(clusters)) if chosen is None else np.flatnonzero(chosen)
        if self.pooled:
            groups = kept.repeat(clusters.sizes[kept])
            return np.arange(len(groups)) if chosen is None else clusters.rows(kept), groups
        if self.depth:
            index = clusters.members(kept)
            return index, clusters.owners[index]
        return kept, kept

    def spread(self, predictions: Array, clusters: Clusters, index: Array) -> Array:
        """Turn the learner's predictions for those in `index` into one for each of their rows."""
        return (
            predictions
            if self.pooled
            else predictions.repeat(clusters.levels[self.depth].sizes[index], axis=0)
        )

    def build(
        self, covariates: Covariates, clusters: Clusters, index: Array, override: Override
    ) -> Array | pd.DataFrame:
        """Build the learner's input for the rows (if pooled) or clusters in `index`, which increases."""
        matrix = self.matrix(covariates, clusters, index, override)
        if self.form is None:
            return matrix
        columns, table, start = {column.name: column for column in covariates.columns}, {}, 0
        for name in self.names:
            end = start + len(columns[name].features)
            table[name], start = decode(columns[name], matrix[:, start:end], self.form), end
        table |= dict(
            zip(self.labels(covariates.columns)[len(self.names) :], matrix[:, start:].T, strict=True)
        )
        return pd.DataFrame(table, index=pd.RangeIndex(len(index)))

    def labels(self, columns: Sequence[Column]) -> list[Hashable]:
        """Name the columns that the learner sees."""
        names = [feature for column in columns for feature in column.features]
        means = [f"{names[feature]} (cluster mean)" for feature in self.context]
        means += [f"{names[feature]} (subcluster mean)" for feature in self.subcontext]
        means += [
            f"{names[feature]} ({_LEVELS[depth]} {statistic_name(statistic)})"
            for depth, feature, statistic in self.summaries
        ]
        return [*(self.names if self.form else (names[feature] for feature in self.features)), *means]

    def matrix(self, covariates: Covariates, clusters: Clusters, index: Array, override: Override) -> Array:
        """Gather the encoded columns. Those that will be decoded keep their missing values."""

        def gather(column: Array, out: Array) -> None:
            if len(column) == len(index):
                out[:] = column
            else:
                column.take(index, out=out, mode="clip")

        means = [(0, feature) for feature in self.context] + [(1, feature) for feature in self.subcontext]
        matrix = np.empty((len(self.features) + len(means) + len(self.summaries), len(index)))
        for out, feature in zip(matrix, self.features, strict=False):
            if feature in override:
                out[:] = override[feature]
            elif not self.pooled:
                gather(covariates.levels[self.depth].cluster_column(feature, self.fill), out)
            else:
                gather(covariates.values[:, feature], out)
                if feature in covariates.gaps and self.form is None:
                    out[np.isnan(out)] = self.fill[feature]
        of_means, of_summaries = np.split(matrix[len(self.features) :], [len(means)])
        for out, (depth, feature) in zip(of_means, means, strict=True):
            column = covariates.levels[depth].cluster_column(feature, self.fill)
            gather(clusters.levels[depth].spread(column), out)
        for out, (depth, feature, statistic) in zip(of_summaries, self.summaries, strict=True):
            level = clusters.levels[depth]
            column = summarize(covariates.values[:, feature], level, statistic, self.fill[feature])
            known = covariates.levels[depth].summaries.get((feature, statistic), column)
            column = np.where(np.isnan(known), column, known)
            gather(level.spread(column) if self.pooled else column, out)
        return matrix.T
