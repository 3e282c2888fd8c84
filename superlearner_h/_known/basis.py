"""The ways in which a cluster may differ from the ensemble: its level, its slopes and its curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, score_knots

_MOST_SLOPES = 12
_MOST_CURVES = 4
_FASTEST_WAVE = 6
_KNOTS = 64
# A prediction at its limit keeps this share of the average variance, or one event there would outweigh all.
_LEAST_VARIANCE = 0.05
_LEVEL, _FIT = -2, -1


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns (z) that a cluster's effect multiplies.

    Each has a source: the level, the ensemble's own prediction, or an encoded column. Wave 0 is the
    standardized source, and wave k is cos(πk × its rank), which `knots` interpolate. If `ranked`, as in every
    model from format 4 on, an encoded column's wave 0 is its standardized rank, so that no odd value can
    stretch it. The outcome's variance is proportional to `variance` = (a, b, c), as a + b m + c m², at the
    prediction m.
    """

    sources: Array
    waves: Array
    centers: Array
    spreads: Array
    knots: list[Array]
    variance: Array
    ranked: bool = False

    @classmethod
    def choose(cls, sample: Sample, predicted: Array, residuals: Array, variance: Sequence[float]) -> "Basis":
        """Take the columns whose slopes differ most between clusters: more of them if those are large."""
        covariates, clusters = sample.covariates, sample.clusters
        size = len(predicted) / len(clusters)
        varying = [feature for feature in sample.features(None) if covariates.varies[feature]]
        deviations = clusters.deviations(residuals)

        def strength(feature: int) -> float:
            column = _filled(covariates.values[:, feature])
            column = clusters.deviations(np.interp(column, *score_knots(column)))
            pulls = clusters.sum(column * deviations)
            return float(pulls @ pulls / (column @ column or np.inf))

        ranked = sorted(varying, key=strength, reverse=True)[: min(max(round(size), 2), _MOST_SLOPES)]
        terms, curves = [(_LEVEL, 0, 0.0, 1.0, np.empty((2, 0)))], min(round(size / 3), _MOST_CURVES)
        for source in [_FIT, *ranked] if ranked else []:
            column = predicted if source == _FIT else _filled(covariates.values[:, source])
            center, spread = float(column.mean()), float(column.std())
            if spread <= 1e-9 * abs(center):
                continue
            knots, count = _ranks((column - center) / spread)
            waves = range(2, min(count, _FASTEST_WAVE + 1)) if source != _FIT and curves else range(0)
            terms += [(source, wave, center, spread, knots) for wave in (0, *waves)]
            curves -= bool(waves)
        sources, orders, centers, spreads, all_knots = zip(*terms, strict=True)
        mean = np.polynomial.polynomial.polyval(sample.outcome.mean(), variance) or 1.0
        relative = np.array(variance) / mean + (_LEAST_VARIANCE, 0, 0)
        return cls(
            np.array(sources),
            np.array(orders),
            np.array(centers),
            np.array(spreads),
            list(all_knots),
            relative,
            ranked=True,
        )

    @property
    def groups(self) -> Array:
        """Number the columns that share a variance: all waves share one."""
        return pd.factorize(np.where(self.waves > 0, -1, np.arange(len(self.waves))))[0]

    def keep(self, kept: Array) -> "Basis":
        """Keep the listed columns."""
        knots = [self.knots[index] for index in kept]
        arrays = {name: getattr(self, name)[kept] for name in ("sources", "waves", "centers", "spreads")}
        return replace(self, knots=knots, **arrays)

    def variances(self, predicted: Array) -> Array:
        """Return each row's relative variance. It is also the slope of the link, so effects scale with it."""
        return np.polynomial.polynomial.polyval(predicted, self.variance)

    def columns(self, values: Array, predicted: Array) -> Array:
        """Return rows × columns, on the outcome's scale. A missing value lies at the center."""
        columns = np.ones((len(self.sources), len(predicted)))
        for index in range(1, len(columns)):
            source, wave, (places, ranks) = self.sources[index], self.waves[index], self.knots[index]
            column = predicted if source == _FIT else values[:, source]
            column = np.nan_to_num((column - self.centers[index]) / self.spreads[index])
            if wave:
                column = np.cos(np.pi * wave * np.interp(column, places, ranks)) * (2 / wave) ** 1.5
            elif self.ranked and source != _FIT:
                column = (np.interp(column, places, ranks) - 0.5) * np.sqrt(12)
            columns[index] = column.clip(places[0], places[-1]) if source == _FIT else column
        return (columns * self.variances(predicted)).T


def _filled(column: Array) -> Array:
    missing = np.isnan(column)
    return np.where(missing, 0.0 if missing.all() else np.nanmean(column), column)


def _ranks(column: Array) -> tuple[Array, int]:
    """Return some of a column's values above their ranks, from 0 to 1, and the number of distinct values."""
    distinct, counts = np.unique(column.round(9), return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2) / len(column)
    kept = np.unique(np.linspace(0, len(distinct) - 1, _KNOTS).round().astype(int))
    return np.array([distinct[kept], ranks[kept]]), len(distinct)
