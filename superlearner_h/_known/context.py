"""What the rows already seen say of their clusters, so that one new row can be predicted alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clusters, Covariates, Sample, sum_by
from superlearner_h._ensemble import Ensemble, joined_summary, summarize

from .batch import Batch
from .effects import placed

# A prediction goes no nearer to a limit than this share of the way from where it started.
_MARGIN = 0.01


@dataclass(frozen=True, eq=False)
class Context:
    """The covariates' `means` at each level and, for each subcluster, its cluster and its rows' summaries.

    The means are followed by any other summaries that the candidates take, as `own_means` gives them.
    With two levels, a cluster is its own subcluster. `totals` add up precisions, `outcomes` and `blends` are
    means, the latter of the candidates under each part's weights, and `corrections` undo what was memorized.
    Places say where each cluster, and each subcluster, of some rows is stored, or are -1.
    """

    means: list[Array]
    owners: Array
    totals: Array
    outcomes: Array
    blends: Array
    corrections: Array

    @classmethod
    def empty(cls, ensemble: Ensemble) -> "Context":
        """Return the context of no cluster."""
        parts, none = len(ensemble.blend.parts), np.empty(0)
        means = [np.empty((0, width)) for width in context_widths(ensemble)]
        return cls(means, none.astype(int), none, none, np.empty((0, parts)), none)

    def candidates(self, ensemble: Ensemble, sample: Sample, places: list[Array]) -> Array:
        """Predict with the candidates, giving them the stored means wherever there are any."""
        covariates = with_means(ensemble, sample, self.means, places)
        return ensemble.candidates(covariates, sample.clusters, np.sum(ensemble.blend.parts, axis=0))

    def predict(self, ensemble: Ensemble, candidates: Array, sample: Sample, places: list[Array]) -> Array:
        """Blend the candidates for rows of known clusters, as if they lay among the rows already seen."""
        clusters, finest, blends = sample.clusters, sample.clusters.levels[-1], _blend(ensemble, candidates)
        # A new subcluster of a known cluster has only its own rows to go by.
        own = (
            finest.mean(blends[:, 1] - blends[:, -1])
            + self._by_cluster(self.corrections)[places[0]][clusters.owners]
        )
        own += self._cluster_offsets[places[0]][clusters.owners]
        offsets = np.where(places[-1] >= 0, self.offsets[places[-1]], own)
        centers = self._by_cluster(self.blends[:, 0])[places[0]].clip(*ensemble.blend.limits)
        return within_limits(blends[:, -1] + finest.spread(offsets), clusters.spread(centers), ensemble)

    def absorb(self, ensemble: Ensemble, batch: Batch, places: list[Array]) -> tuple["Context", Array, Array]:
        """Add a batch that has its places. Also return its candidates, and how far old predictions moved.

        The old rows are gone, so their candidates are taken to move with the means as the new rows' do.
        """
        sample, at = batch.sample, places[-1]
        owned = own_means(ensemble, sample)
        old = self._lengthened(owned, places, sample.clusters.owners)
        new, blends = old, old.blends.copy()
        candidates = old.candidates(ensemble, sample, places)
        for depth, level in enumerate(sample.clusters.levels):
            members = old.owners if depth == 0 else np.arange(len(old.owners))
            before, added = sum_by(members, old.totals)[places[depth]], level.sum(batch.precisions)
            if not before.any():
                continue
            means = list(new.means)
            steps = steps_toward(
                owned[depth], means[depth][places[depth]], added / (added + before), ensemble, depth
            )
            means[depth] = placed(means[depth], places[depth], steps)
            new = replace(new, means=means)
            previous, candidates = candidates, new.candidates(ensemble, sample, places)
            moved = level.mean(_blend(ensemble, candidates) - _blend(ensemble, previous))
            blends += placed(np.zeros((members.max() + 1, moved.shape[1])), places[depth], moved)[members]

        finest = sample.clusters.levels[-1]
        totals = placed(old.totals, at, finest.sum(batch.precisions))
        shares = 1 - old.totals[at] / totals[at]
        new = replace(
            new,
            totals=totals,
            outcomes=placed(old.outcomes, at, (finest.mean(sample.outcome) - old.outcomes[at]) * shares),
            blends=placed(
                blends, at, (finest.mean(_blend(ensemble, candidates)) - blends[at]) * shares[:, None]
            ),
        )
        shifts = blends[:, -1] + new.offsets - old.blends[:, -1] - old.offsets
        return new, candidates, shifts[: len(self.totals)]

    def _lengthened(self, means: list[Array], places: list[Array], owners: Array) -> "Context":
        """Make room for new clusters and subclusters, which start with their own means and no rows."""
        at, zeros = places[-1], np.zeros(len(places[-1]))
        stored = [
            placed(old, where, own * (where >= len(old))[:, None])
            for old, where, own in zip(self.means, places, means, strict=True)
        ]
        return Context(
            stored,
            placed(self.owners, at, places[0][owners], add=False),
            placed(self.totals, at, zeros),
            placed(self.outcomes, at, zeros),
            placed(self.blends, at, zeros[:, None]),
            placed(self.corrections, at, zeros),
        )

    def _by_cluster(self, values: Array) -> Array:
        totals = sum_by(self.owners, self.totals)
        return sum_by(self.owners, self.totals * values) / np.where(totals > 0, totals, 1)

    @cached_property
    def _cluster_offsets(self) -> Array:
        return self._by_cluster(self.blends[:, 0] - self.blends[:, 1])

    @cached_property
    def offsets(self) -> Array:
        """What the higher levels' weights add to a row's blend, in each subcluster."""
        return self._cluster_offsets[self.owners] + self.blends[:, 1] - self.blends[:, -1] + self.corrections


def within_limits(values: Array, starts: Array, ensemble: Ensemble) -> Array:
    """Keep predictions off the outcome's limits, unless they started there."""
    low, high = (
        limit + _MARGIN * (starts - limit) if np.isfinite(limit) else limit for limit in ensemble.blend.limits
    )
    return values.clip(low, high)


def _blend(ensemble: Ensemble, candidates: Array) -> Array:
    return ensemble.blend.clip(candidates) @ np.array(ensemble.blend.parts).T


def context_widths(ensemble: Ensemble) -> list[int]:
    """Count the means and the summaries that a known cluster has at each level."""
    return [
        len(ensemble.fill) + len(ensemble.summaries(depth)) for depth in range(len(ensemble.blend.parts) - 1)
    ]


def own_means(ensemble: Ensemble, sample: Sample) -> list[Array]:
    """Return the covariates' means at each level, as the candidates see them, and then their summaries."""
    covariates = ensemble.effects.fill(sample.covariates, sample.clusters)
    found = []
    for depth, (level, clusters) in enumerate(zip(covariates.levels, sample.clusters.levels, strict=True)):
        summaries = [
            summarize(covariates.values[:, feature], clusters, statistic, ensemble.fill[feature])
            for feature, statistic in ensemble.summaries(depth)
        ]
        found.append(np.column_stack([level.imputed_means(ensemble.fill), *summaries]))
    return found


def steps_toward(own: Array, stored: Array, shares: Array, ensemble: Ensemble, depth: int) -> Array:
    """Return how new rows, which are these `shares` of their clusters, move what is `stored` of them."""
    steps = (own - stored) * shares[:, None]
    old = shares < 1
    if old.any():
        for column, (feature, statistic) in enumerate(ensemble.summaries(depth), len(ensemble.fill)):
            gaps = own[old, feature] - stored[old, feature]
            joined = joined_summary(statistic, stored[old, column], own[old, column], shares[old], gaps)
            steps[old, column] = joined - stored[old, column]
    return steps


def with_means(ensemble: Ensemble, sample: Sample, stored: list[Array], places: list[Array]) -> Covariates:
    """Return the sample's covariates, with the `stored` means of each level wherever it has a place."""
    levels = ensemble.effects.fill(sample.covariates, sample.clusters).levels
    width = len(ensemble.fill)
    inner = None
    for depth, (level, means, at) in reversed(list(enumerate(zip(levels, stored, places, strict=True)))):
        known = at >= 0
        own = level.means.copy(order="F")
        own[known] = means[at[known], :width]
        kept = np.full((len(at), means.shape[1] - width), np.nan)
        kept[known] = means[at[known], width:]
        gaps = {feature: gap * ~known for feature, gap in level.gaps.items()}
        summaries = dict(zip(ensemble.summaries(depth), kept.T, strict=True))
        inner = replace(level, means=own, gaps=gaps, inner=inner, summaries=summaries)
    assert inner is not None
    return inner


def with_average_context(ensemble: Ensemble, sample: Sample) -> Covariates:
    """Return the sample's covariates, with the means and summaries of one average row in every cluster."""
    alone = Clusters(np.ones(1, dtype=int), np.ones(1))
    stored = []
    for depth in range(len(sample.clusters.levels)):
        summaries = [
            summarize(ensemble.fill[[feature]], alone, statistic, 0)[0]
            for feature, statistic in ensemble.summaries(depth)
        ]
        stored.append(np.append(ensemble.fill, summaries)[None])
    places = [np.zeros(len(level), dtype=int) for level in sample.clusters.levels]
    return with_means(ensemble, sample, stored, places)
