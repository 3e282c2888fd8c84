"""Notice a forecast that was not declared as one: rows beyond their cluster's range of a trending column."""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._support import counted, shown

from .effects import placed

_MOST_COLUMNS = 4
_MOST_ROWS = 50_000
# How many standard errors of correlation between neighbors make a trend.
_EVIDENT = 4
_ENOUGH_ROWS = 5
_MOSTLY = 0.7


@dataclass(frozen=True, eq=False)
class Trends:
    """The encoded `features` along which outcomes trend, and each known cluster's `lowest` and `highest`.

    A column is `stepped` if a cluster's rows mostly take its values one after another, as with years.
    """

    features: Array
    stepped: Array
    lowest: Array
    highest: Array
    sizes: Array

    @classmethod
    def find(cls, sample: Sample) -> "Trends":
        """Sort each cluster by each numeric column, and see whether neighboring outcomes are alike."""
        sample = sample.take(np.flatnonzero(sample.clusters.starts < _MOST_ROWS))
        covariates, clusters = sample.covariates, sample.clusters
        owners, deviations = clusters.spread(np.arange(len(clusters))), clusters.deviations(sample.outcome)
        # In any order, the product of two of a cluster's deviations is this on average.
        chance = clusters.spread(-clusters.mean(deviations**2) / np.maximum(clusters.sizes - 1, 1))[1:]
        shuffled, strengths, steps = np.random.default_rng(0).random(len(owners)), {}, {}
        for feature in (covariates.positions[each.name][0] for each in covariates.columns if each.span):
            distinct, ranks = np.unique(covariates.values[:, feature], return_inverse=True)
            if covariates.varies[feature] and len(distinct) > 2:
                order = np.lexsort([shuffled, ranks, owners])
                ordered, steps[feature] = deviations[order], np.diff(ranks[order])[np.diff(owners) == 0]
                products = (ordered[1:] * ordered[:-1] - chance)[np.diff(owners) == 0]
                strengths[feature] = products.sum() / (np.sqrt(products @ products) or 1)
        ranked = sorted(strengths, key=strengths.__getitem__, reverse=True)[:_MOST_COLUMNS]
        features = np.array([each for each in ranked if strengths[each] > _EVIDENT], dtype=int)
        none = np.empty((0, len(features)))
        stepped = np.array([np.mean(steps[each] == 1) > _MOSTLY for each in features], dtype=bool)
        return cls(features, stepped, none, none, np.empty(0))

    def plus(self, sample: Sample, places: Array) -> "Trends":
        """Widen the ranges of the clusters at these places, which may lie past the end."""
        values, ends = sample.covariates.values[:, self.features], []
        for old, extreme in ((self.lowest, np.fmin), (self.highest, np.fmax)):
            own, seen = extreme.reduceat(values, sample.clusters.starts), places < len(old)
            own[seen] = extreme(own[seen], old[places[seen]])
            ends.append(placed(old, places, own, add=False))
        return replace(
            self, lowest=ends[0], highest=ends[1], sizes=placed(self.sizes, places, sample.clusters.sizes)
        )

    def warnings(self, sample: Sample, places: Array) -> list[str]:
        """Warn if most rows of the known clusters lie past one end, and far more than chance puts there."""
        at = sample.clusters.spread(places)
        values, at = sample.covariates.values[:, self.features][at >= 0], at[at >= 0]
        if not len(at):
            return []
        counts = np.maximum((values > self.highest[at]).sum(axis=0), (values < self.lowest[at]).sum(axis=0))
        telling = counts > np.sum(1 + 1 / (1 + self.sizes[at])) / 2
        telling &= self.stepped | (counts >= _ENOUGH_ROWS)
        if not telling.any():
            return []
        first = np.argmax(counts * telling + self.stepped / 2 * telling)
        positions = sample.covariates.positions
        name = next(name for name in positions if self.features[first] in positions[name])
        return [
            f"In {counted(counts[first], 'row')}, {shown(name)} lies beyond all that was seen of the row's "
            "cluster, and outcomes trend along it. A cluster's rows are taken as exchangeable, so "
            "predictions lag and intervals are too narrow. If it is the time, fit with "
            f"time={shown(name)} (--time)."
        ]
