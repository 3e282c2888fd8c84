"""A study as J clusters × T periods: the mean outcomes, the exposure, and what the covariates predict."""

from functools import cached_property

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design, StudyData, WeightKind, group_means
from tmle._estimation import ArmCompletion, Completion, NuisanceFit

from .clock import exchanged, is_withdrawal, read_rollout
from .gls import Panel

# A covariate gets a slope in each period if there are this many clusters for it, and memory allows.
_CLUSTERS_PER_COVARIATE, _MOST_ENTRIES = 4, 5_000_000


class Cells:
    """Where the assignment units of a design with all its periods lie. Clusters are in the units' order.

    `places` are the periods' steps from the first. If the exposure is only ever `withdrawn`, `sequences` has
    the arms exchanged, so that 0 is always the arm that clusters switch to.
    """

    def __init__(self, design: Design) -> None:
        layout, allocated = design.layout, design.rows.layout
        assert allocated.periods is not None
        self.design, self.clusters = design, design.data.clusters
        self.rollout = read_rollout(design)
        self.places = self.rollout.places
        self.periods = design.stored(allocated.periods.codes[design.analyzed])
        self.shape = len(design.units), len(self.places)
        present = self._by_cluster(allocated.clusters.codes[design.analyzed])
        sequences = allocated.sequences().to_numpy()[present]
        self.withdrawn = is_withdrawal(sequences)
        self.sequences = exchanged(sequences) if self.withdrawn else sequences
        self.strata = self._by_cluster(layout.strata.codes if layout.strata else 0 * layout.arm)
        self.groups = self.strata[self.clusters] * self.shape[1] + self.periods
        self.present = self.spread(np.ones(len(self.clusters))) > 0
        self.seen = self.spread(design.data.seen_counts) > 0
        self.exposed = self.spread(design.data.exposure == 0) > 0

    def _by_cluster(self, by_row: Array) -> Array:
        found = np.empty(self.shape[0], dtype=int)
        found[self.clusters] = self.design.stored(by_row)
        return found

    def spread(self, values: Array) -> Array:
        """Turn assignment units × … into J × T × …, with zeros elsewhere."""
        table = np.zeros((*self.shape, *values.shape[1:]))
        table[self.clusters, self.periods] = values
        return table

    @property
    def row_weights(self) -> Array:
        """What each stored row stands for, if it has an outcome."""
        return self.design.layout.weights[self.design.table.order.rows] * self.design.data.seen

    @cached_property
    def weights(self) -> Array | None:
        """Each cluster's sampling weight, if the study has them."""
        return sampling_weights(self.design, self.design.data)

    @cached_property
    def sizes(self) -> Array:
        """J × T: what each cluster-period counts for in its cluster's precision.

        A size counts the rows that lack an outcome too. Were it those who stayed, dropout that follows a
        cluster-period's level would give the higher levels more weight, or less, and bias the estimate.
        With sampling weights all sizes are equal, so that clusters count by their weights alone.
        """
        if self.weights is not None:
            return self.present * 1.0
        design = self.design
        return self.spread(design.data.assignments.sum(design.layout.weights[design.table.order.rows]))

    def panel(self, means: Array) -> Panel:
        """Lay out the scaled `means`, on the user's scale. Only a trial's clusters have random levels."""
        design = self.design
        outcome = self.spread(design.scale.low + design.scale.span * means) * self.seen
        is_fixed = not design.layout.randomized
        return Panel(outcome, self.sizes * self.seen, self.strata, self.places, is_fixed, self.weights)

    def in_periods_of(self, marked: Array, seen: Array) -> Array:
        """Weight the `seen` cluster-periods so that they mix the strata and periods as the `marked` ones do.

        `marked` and the weights are J × T × K, and each column of weights sums to 1. In an observational
        study the other clusters may differ in their level, so the marked ones alone count.
        """
        weights = self.design.data.assignments.totals * seen[self.clusters, self.periods]
        shares = marked[self.clusters, self.periods]
        if self.design.layout.randomized:
            shares = np.nan_to_num(group_means(self.groups, shares, weights))
        mixed = weights[:, None] * shares
        return self.spread(mixed / np.maximum(mixed.sum(axis=0), 1e-300))

    @property
    def compared(self) -> Array:
        """J × T × 1: those in a stratum-period with both arms or, in an observational study, the exposed."""
        if not self.design.layout.randomized:
            return self.exposed[..., None] * 1.0
        shares = group_means(self.groups, self.design.data.exposure * 1.0, np.ones(len(self.groups)))
        return self.spread(((shares > 0) & (shares < 1))[:, None])

    def confounders(self) -> tuple[Array, str]:
        """Return J × T × columns by which trends are parallel given the covariates, and what those are.

        Each covariate's change within a cluster is one. Its mean there has a slope in each period, or else a
        linear trend.
        """
        data, ones = self.design.data, np.ones(len(self.clusters))
        covariates, changes, levels = data.sample.covariates, list[Array](), list[Array]()
        fill = covariates.fill_values(data.assignments.totals)
        for index in (each for name in self.design.roles.covariates for each in covariates.positions[name]):
            level = group_means(self.clusters, means := covariates.cluster_column(index, fill), ones)
            for found, part in ((changes, means - level), (levels, level - level.mean())):
                found += [part / part.std()] if part.std() > 1e-9 * np.abs(means).max() else []
        (clusters, periods), count = self.shape, len(levels)
        is_free = (
            _CLUSTERS_PER_COVARIATE * count <= clusters and clusters * periods**2 * count <= _MOST_ENTRIES
        )
        trends = np.eye(periods)[:, 1:] if is_free else (2 * self.places / self.places[-1] - 1)[:, None]
        columns = changes + [level * trend for level in levels for trend in trends[self.periods].T]
        words = "a slope in each period" if is_free else "a linear trend"
        return self.spread(np.reshape(columns, (len(columns), len(ones))).T), words

    def prediction(self, fit: NuisanceFit, completion: Completion) -> Array:
        """J × T × 1 or 0: the standardized out-of-fold prediction under control, unless it is constant.

        Each fold's predictions are centered in each period, so that its own estimate of the period's level
        adds no noise.
        """
        data, found = completion.data, np.zeros(len(self.clusters))
        units = np.arange(len(found))
        for folds in fit.folds:
            predicted = np.array(fit.nuisance.predict(fit.by_fold(data, folds), data))[..., -1].T
            found += (predicted - group_means(self.groups, predicted, np.ones(len(found))))[units, folds]
        return self.spread(found[:, None] / found.std() if found.std() > 1e-9 else np.empty((len(found), 0)))


def weighs_clusters(design: Design) -> bool:
    """Tell whether clusters count by their weights. With the individual target, only frequencies do not."""
    if design.roles.target == "individual":
        return design.rows.weight_kind is not WeightKind.FREQUENCY
    return design.rows.weight_kind is WeightKind.SAMPLING


def sampling_weights(design: Design, data: StudyData) -> Array | None:
    """Return what each of the `data`'s clusters counts for in the target, if the design has sampling weights.

    That is the mean over its periods, scaled to a mean of 1.
    """
    if not weighs_clusters(design):
        return None
    weights = np.bincount(data.clusters, data.assignments.totals) / np.bincount(data.clusters)
    return weights / weights.mean()


def mean_outcomes(completion: Completion) -> Array:
    """Return each assignment unit's. With missing outcomes, that is Hájek's augmented weighted mean."""
    means = completion.data.assignments.mean(completion.data.sample.outcome)
    for arm in completion.arms:
        residuals = weighted_among_seen(arm, arm.sample.outcome - arm.targeted)
        means[arm.members] = arm.sample.clusters.mean(arm.targeted) + residuals
    return means


def weighted_among_seen(arm: ArmCompletion, values: Array) -> Array:
    """Average the rows' `values` in each of the arm's assignment units by Δ/π, or give 0 if none was seen."""
    own = arm.sample.clusters
    totals = own.mean(arm.inverse)
    return own.mean(arm.inverse * values) / np.where(totals > 0, totals, 1)
