"""The encoded data, stored cluster by cluster."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from superlearner_h._support import shown, unknown_column

from .arrays import Array, take_rows
from .clusters import Clusters
from .encoding import Column


@dataclass(frozen=True, eq=False)
class Covariates:
    """Encoded covariates with their cluster means.

    A missing value is NaN in `values` and counts as zero in `means`. `gaps` maps each encoded
    column that has any to its missing share per cluster, so the mean after imputing with `fill`
    is `means + fill * gaps`, and no fold has to aggregate again. `varies` marks the columns that vary
    within clusters, and missing values alone do not make one vary. With three levels, `inner` is the same
    for subclusters. `filled_by` is the fit whose effects the columns of many levels hold, if any.
    `summaries` has those of known clusters, by encoded column and statistic, and NaN for other clusters.
    """

    columns: tuple[Column, ...]
    values: Array
    means: Array
    gaps: dict[int, Array]
    varies: Array
    inner: "Covariates | None" = None
    filled_by: object = None
    summaries: Mapping[tuple[int, str | float], Array] = field(default_factory=dict)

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
        inner = cls.build(columns, values, clusters.subclusters) if clusters.subclusters else None
        covariates = cls(columns, values, means, gaps, varies, inner)
        for name in (column.name for column in columns if column.missing):
            features, observed = covariates.positions[name], covariates.observed(name)
            first = clusters.spread(clusters.first(observed))[observed]
            if all((values[observed, index] == values[first, index]).all() for index in features):
                varies[features] = False
        return covariates

    @property
    def levels(self) -> list["Covariates"]:
        """The covariates by cluster, and then by subcluster, as in `Clusters.levels`."""
        return [self] if self.inner is None else [self, self.inner]

    def take(self, values: Array, *chosen: Array) -> "Covariates":
        """Keep the `chosen` clusters at each level, whose rows are `values`."""
        gaps = {index: gap[chosen[0]] for index, gap in self.gaps.items()}
        inner = self.inner and self.inner.take(values, *chosen[1:])
        summaries = {key: summary[chosen[0]] for key, summary in self.summaries.items()}
        means = self.means[chosen[0]]
        return replace(self, values=values, means=means, gaps=gaps, inner=inner, summaries=summaries)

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

    @cached_property
    def codes(self) -> dict[Hashable, int]:
        """The encoded column that numbers the levels of each column of many. Learners never see it."""
        return {column.name: self.positions[column.name][0] for column in self.columns if column.effects}

    def with_effects(self, effects: Mapping[Hashable, Array], clusters: Clusters, by: object) -> "Covariates":
        """Fill in the `effects`, rows × effects, of each column of many levels."""
        values = self.values.copy(order="F")
        places = {name: self.codes[name] + 1 + np.arange(each.shape[1]) for name, each in effects.items()}
        for name, each in effects.items():
            values[:, places[name]] = each
        filled = None
        for level, groups in reversed(list(zip(self.levels, clusters.levels, strict=False))):
            means, varies = level.means.copy(order="F"), level.varies.copy()
            for name, each in effects.items():
                means[:, places[name]], varies[places[name]] = groups.mean(each), varies[self.codes[name]]
            filled = replace(level, values=values, means=means, varies=varies, inner=filled, filled_by=by)
        assert filled is not None
        return filled

    def fill_values(self, totals: Array) -> Array:
        """Return the mean of each column's observed values, with clusters counting `totals`."""
        fill = np.dot(totals, self.means) / totals.sum()
        for index, gap in self.gaps.items():
            observed = totals @ (1 - gap) / totals.sum()
            fill[index] = fill[index] / observed if observed > 1e-12 else 0.0
        return fill

    def setting_apart(self, rows: Array, names: Sequence[Hashable]) -> str:
        """Name the encoded column, among `names`, in which the marked `rows` differ most from the rest."""
        found = {}
        for column in (each for each in self.columns if each.name in names):
            for feature, index in zip(column.features, self.positions[column.name], strict=True):
                values = self.values[:, index]
                if (seen := ~np.isnan(values))[rows].any() and (spread := values[seen].std()):
                    found[feature] = abs(values[seen & rows].mean() - values[seen].mean()) / spread
        return shown(max(found, key=found.__getitem__)) if found else ""

    def imputed_means(self, fill: Array) -> Array:
        """Return all the cluster means after imputation."""
        means = self.means.copy()
        for index in self.gaps:
            means[:, index] = self.cluster_column(index, fill)
        return means

    def cluster_column(self, index: int, fill: Array) -> Array:
        """Return one column's cluster means after imputation."""
        means = self.means[:, index]
        return means + fill[index] * self.gaps[index] if index in self.gaps else means


def one_number(outcome: Array) -> Array:
    """Return the outcome or, for the shares of classes, the number of the commonest."""
    return outcome if outcome.ndim == 1 else outcome.argmax(axis=1).astype(float)


@dataclass(frozen=True, eq=False)
class Sample:
    """What an ensemble is fitted to.

    `units` numbers each cluster's independent unit, which no fold splits. Candidates choose among
    the `offered` columns, and always get the `required` ones. Where each row stands alone, and its real
    cluster is its unit, `context` names the columns that hold each statistic of each column in that cluster.
    The rows are `weighted` if their weights are the user's own. With three classes or more, the `outcome` is
    rows × their indicators, which may be `ordered`, and every prediction has that axis too. `classes` are the
    user's labels of those, or of 0 and 1. `time` names the column of times, if there is one.
    """

    covariates: Covariates
    clusters: Clusters
    outcome: Array
    units: Array
    offered: tuple[Hashable, ...]
    required: tuple[Hashable, ...] = ()
    context: dict[Hashable, dict[Hashable, tuple[Hashable, ...]]] | None = None
    weighted: bool = False
    ordered: bool = False
    classes: Array | None = None
    time: Hashable | None = None

    @property
    def has_shares(self) -> bool:
        """Whether there are three classes or more, so that a cluster's outcome is a vector of shares."""
        return self.outcome.ndim > 1

    @cached_property
    def n_units(self) -> int:
        """The number of independent units."""
        return int(self.units.max()) + 1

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
    def looks_like_count(self) -> bool:
        """Whether it also crowds toward zero. Scores, grades and weights in grams are whole numbers too."""
        counted = self.outcome[self.clusters.weights > 0]
        mean = counted.mean()
        return self.is_count and bool(counted.min() <= max(1, mean / 5) and counted.max() > max(1, 2 * mean))

    @property
    def is_binary(self) -> bool:
        """Whether the outcome takes the two values 0 and 1."""
        return not self.has_shares and np.array_equal(
            np.unique(self.outcome[self.clusters.weights > 0]), (0, 1)
        )

    def names(self, names: Sequence[Hashable] | None) -> list[Hashable]:
        """Return the columns of a candidate that asks for `names`, the required ones first."""
        chosen = dict.fromkeys([*self.required, *(self.offered if names is None else names)])
        for name in chosen:
            if name not in self.offered and name not in self.required:
                raise unknown_column(name, self.offered, "among the covariates, but a candidate asks for it")
        return list(chosen)

    def features(self, names: Sequence[Hashable] | None) -> list[int]:
        """Return the encoded columns of those `names`, but for codes."""
        positions, codes = self.covariates.positions, self.covariates.codes
        return [index for name in self.names(names) for index in positions[name] if index != codes.get(name)]

    def take(self, clusters: Array) -> "Sample":
        """Keep the given clusters. One that is taken twice keeps its unit, and so its fold."""
        rows = self.clusters.rows(clusters)
        chosen = [clusters, self.clusters.members(clusters)] if self.clusters.subclusters else [clusters]
        return replace(
            self,
            covariates=self.covariates.take(take_rows(self.covariates.values, rows), *chosen),
            clusters=self.clusters.take(clusters),
            outcome=self.outcome[rows],
            units=np.unique(self.units[clusters], return_inverse=True)[1],
        )

    def keep_rows(self, kept: Array, weights: Array | None = None) -> "Sample":
        """Keep each row so many times, perhaps with new `weights`. The clusters' means are theirs alone."""
        if weights is None and kept.dtype == bool and not self.clusters.differs(kept).any():
            return self.take(np.flatnonzero(kept[self.clusters.starts]))
        rows = np.arange(len(kept)).repeat(kept)
        clusters = self.clusters.keep_rows(kept, self.clusters.weights[rows] if weights is None else weights)
        values = take_rows(self.covariates.values, rows)
        return replace(
            self,
            covariates=Covariates.build(self.covariates.columns, values, clusters),
            clusters=clusters,
            outcome=self.outcome[rows],
            units=np.unique(self.units[self.clusters.sum(kept * 1) > 0], return_inverse=True)[1],
        )
