"""The clusters that a model of three classes or more knows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import Ensemble, Plan

from .batch import Batch
from .class_prior import ClassPrior, normalized
from .context import context_widths, own_means, steps_toward, with_means
from .effects import placed
from .known import Prediction, sorted_by_id
from .training import probe_rows, refit, share_of

_CELLS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class KnownClasses:
    """The `ids` and the covariates' `means` at each level. With two levels, a cluster is its own subcluster.

    For each subcluster it has its cluster, its `observed` and `expected` counts of each class, and the logs
    of the ratios by which the learners have `memorized` them. `by_part` has both kinds of counts again, for
    each part of each column that has a curve.
    """

    prior: ClassPrior
    ids: list[pd.Index]
    means: list[Array]
    owners: Array
    observed: Array
    expected: Array
    memorized: Array
    by_part: Array

    @classmethod
    def empty(cls, prior: ClassPrior, ensemble: Ensemble) -> "KnownClasses":
        """Return the knowledge of no cluster."""
        depth, none = len(prior.variances), np.empty((0, len(prior.shares)))
        means = [np.empty((0, width)) for width in context_widths(ensemble)]
        by_part = np.empty((0, 2, len(prior.curves.features), 3, len(prior.shares)))
        return cls(prior, [pd.Index([])] * depth, means, np.empty(0, dtype=int), none, none, none, by_part)

    @classmethod
    def of_training(cls, ensemble: Ensemble, plan: Plan, batch: Batch, predictions: Array) -> "KnownClasses":
        """Expect what was predicted out of fold, and take off what the final fit has gained on that."""
        batch, honest = out_of_fold(ensemble, batch, predictions)
        prior, sample, finest = ClassPrior.fit(batch, honest), batch.sample, batch.sample.clusters.levels[-1]
        means, places = own_means(ensemble, sample), [np.arange(len(each)) for each in batch.ids]
        sharp, final = prior.sharpened(honest), prior.sharpened(_rows(ensemble, batch, means, places))
        observed, expected, fitted = (
            finest.sum(batch.precisions[:, None] * each) for each in (sample.outcome, sharp, final)
        )
        memorized = _carry_over(ensemble, plan, batch, honest) * np.log(fitted / expected)
        by_part = _by_part(prior, batch, sharp)
        return cls(prior, batch.ids, means, sample.clusters.owners, observed, expected, memorized, by_part)

    def update(self, ensemble: Ensemble, batch: Batch) -> tuple["KnownClasses", list[Array]]:
        """Take in rows with weight that the ensemble was not fitted to. Also return their places."""
        clusters, places, totals = batch.sample.clusters, batch.places(self.ids), self._totals(self.observed)
        batch.warn_if_repeated(places[-1], totals[-1].sum(axis=1), normalized(self.observed))
        inherited = self._memorized(batch, places)
        ids, places = batch.joined(self.ids, places)
        means = []
        owned = own_means(ensemble, batch.sample)
        for depth, level in enumerate(clusters.levels):
            own = owned[depth]
            at = places[depth]
            added = level.sum(batch.precisions)
            old = placed(self.means[depth], at, 0 * own)
            shares = added / placed(totals[depth].sum(axis=1), at, added)[at]
            means.append(placed(old, at, steps_toward(own, old[at], shares, ensemble, depth)))
        finest, at = clusters.levels[-1], places[-1]
        predicted = self._expected(_rows(ensemble, batch, means, places), finest.spread(inherited))
        known = replace(
            self,
            ids=ids,
            means=means,
            owners=placed(self.owners, at, places[0][clusters.owners], add=False),
            observed=placed(self.observed, at, finest.sum(batch.precisions[:, None] * batch.sample.outcome)),
            expected=placed(self.expected, at, finest.sum(batch.precisions[:, None] * predicted)),
            memorized=placed(self.memorized, at, inherited, add=False),
            by_part=placed(self.by_part, at, _by_part(self.prior, batch, predicted)),
        )
        return known, places

    def predict(self, ensemble: Ensemble, batch: Batch) -> Prediction:
        """Predict each row: with its cluster's means and ratios if it is known, or else as usual."""
        sample, places, blend = batch.sample, batch.places(self.ids), ensemble.blend
        clusters, finest = sample.clusters, sample.clusters.levels[-1]
        covariates = with_means(ensemble, sample, self.means, places)
        candidates = ensemble.candidates(covariates, clusters, np.sum(blend.parts, axis=0))
        expected = self._expected(
            candidates @ blend.within_weights, finest.spread(self._memorized(batch, places))
        )
        ratios = finest.spread(_looked_up(self._ratios, places, clusters.owners))
        curves, at = self.prior.curves, finest.spread(places[-1])
        for chunk in np.array_split(np.flatnonzero(at >= 0), 1 + ratios.size // _CELLS_AT_ONCE):
            seen, wanted = self.by_part[at[chunk]].swapaxes(0, 1)
            parts = curves.parts(sample.covariates.values[chunk])
            ratios[chunk] *= curves.ratios(parts, seen, wanted * ratios[chunk, None, None])
        own = normalized(expected * ratios)
        rows = np.where(clusters.spread(places[0] >= 0)[:, None], own, blend.rows(candidates, clusters))
        return Prediction(rows, places, np.empty((len(rows), 0)))

    def table(self, depth: int) -> pd.DataFrame:
        """Return each cluster's effect on each class's share, or each subcluster's beyond that."""
        expected = self._totals(self.expected)[depth]
        before = expected * self._ratios[0][self.owners] if depth else expected
        effects = normalized(expected * self._ratios[depth]) - normalized(before)
        return sorted_by_id(pd.DataFrame(effects, self.ids[depth]))

    @cached_property
    def _ratios(self) -> list[Array]:
        """Those of each cluster, and of each subcluster."""
        evidence = sum_by(self.owners, self.prior.evidence(self.observed, self.expected))[self.owners]
        first, *rest = self.prior.ratios(self.observed, self.expected, evidence)
        return [first[np.unique(self.owners, return_index=True)[1]], *rest]

    def _totals(self, values: Array) -> list[Array]:
        return [sum_by(self.owners, values) if len(values) else values, values][: len(self.ids)]

    def _memorized(self, batch: Batch, places: list[Array]) -> Array:
        """Return the batch's subclusters' own or, for a new one, the mean in its cluster."""
        sizes = self.observed.sum(axis=1, keepdims=True)
        pairs = zip(self._totals(sizes * self.memorized), self._totals(sizes), strict=True)
        return _looked_up([sums / each for sums, each in pairs], places, batch.sample.clusters.owners, 0)

    def _expected(self, rows: Array, memorized: Array) -> Array:
        return normalized(self.prior.sharpened(rows) / np.exp(memorized))


def out_of_fold(ensemble: Ensemble, batch: Batch, predictions: Array) -> tuple[Batch, Array]:
    """Return the rows with weight, and the blend of their out-of-fold `predictions`."""
    live = batch.sample.clusters.weights > 0
    return batch.keep_rows(live), (predictions @ ensemble.blend.within_weights).mean(axis=0)[live]


def _rows(ensemble: Ensemble, batch: Batch, means: list[Array], places: list[Array]) -> Array:
    weights, covariates = ensemble.blend.within_weights, with_means(ensemble, batch.sample, means, places)
    return ensemble.candidates(covariates, batch.sample.clusters, weights) @ weights


def _by_part(prior: ClassPrior, batch: Batch, expected: Array) -> Array:
    return np.stack([prior.curves.counts(batch, each) for each in (batch.sample.outcome, expected)], axis=1)


def _looked_up(tables: list[Array], places: list[Array], owners: Array, unknown: float = 1) -> Array:
    """Give each subcluster its row of the last table if it is known, or else its cluster's of the first."""
    padded = [np.vstack([table, np.full(table.shape[1], unknown)]) for table in tables]
    return np.where((places[-1] >= 0)[:, None], padded[-1][places[-1]], padded[0][places[0]][owners])


def _carry_over(ensemble: Ensemble, plan: Plan, batch: Batch, honest: Array) -> float:
    """Refit without some rows, and see how much of what was gained on their fellows shows in them too."""
    if not (out := probe_rows(batch, plan.seed, 0)).any():
        return 1.0
    seen, unseen = batch.keep_rows(~out), batch.keep_rows(out)
    refitted, levels = refit(ensemble, plan, seen), batch.sample.clusters.levels
    means = own_means(refitted, seen.sample)
    gained = _rows(refitted, seen, means, [np.arange(len(level)) for level in levels]) - honest[~out]
    places = [np.flatnonzero(level.sum(out * 1)) for level in levels]
    shown = _rows(refitted, unseen, means, places) - honest[out]
    gains = unseen.sample.clusters.levels[-1].spread(seen.sample.clusters.levels[-1].mean(gained)[places[-1]])
    return share_of(shown.ravel(), gains.ravel())
