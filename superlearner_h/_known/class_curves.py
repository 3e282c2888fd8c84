"""How a known cluster's classes depend on its covariates, beyond what the ensemble predicts.

Each row counts toward the low, middle and high part of a column, by its rank. Each part has its own ratios of
observed over expected counts, shrunk toward 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from superlearner_h._data import Array, interpolated, score_knots

from .batch import Batch

_COUNTS = (1, 2, 4, 8)
_BOUNDS = [(-10, 8), (-10, 8), (-10, 2)]
_MOST_CELLS = 30_000
# The gain in log-likelihood that curves must show, as one would ask of three parameters.
_EVIDENT = 4


@dataclass(frozen=True, eq=False)
class Curves:
    """The encoded columns that have curves, with the `knots` of their normal scores.

    `variances` are as in `ClassPrior`. Correlated columns repeat each other, and overlapping parts flatten a
    curve, so the product of the columns' ratios is raised to the power `reach`.
    """

    features: Array
    knots: list[Array]
    variances: Array
    reach: float

    @classmethod
    def none(cls) -> "Curves":
        """Return the curves of no column."""
        return cls(np.empty(0, dtype=int), [], np.ones(2), 1.0)

    @classmethod
    def fit(cls, batch: Batch, predicted: Array, ratios: Array) -> "Curves":
        """Minimize each row's log loss given its fellows, whose levels have given it these `ratios`."""
        sample, finest = batch.sample, batch.sample.clusters.levels[-1]
        curves, odds = cls._strongest(batch, predicted), predicted * ratios
        rows = slice(None, None, 1 + odds.size // _MOST_CELLS)
        parts, at = curves.parts(sample.covariates.values[rows]), finest.spread(np.arange(len(finest)))[rows]
        observed, expected = (
            (
                curves.counts(batch, each)[at] - parts * (batch.precisions[:, None] * each)[rows, None, None]
            ).clip(0)
            for each in (sample.outcome, predicted)
        )
        expected *= ratios[rows, None, None]

        def moved(moves: Array, count: int) -> "Curves":
            variances, reach = np.exp(moves[:2]) * (0.1, 0.02), 0.7 * np.exp(moves[2] / 4)
            return cls(curves.features[:count], curves.knots[:count], variances, reach)

        def loss(moves: Array, count: int) -> float:
            found = moved(moves, count).ratios(parts[:, :count], observed[:, :count], expected[:, :count])
            chances = odds[rows] * found
            chances = chances[sample.outcome[rows] > 0] / chances.sum(axis=1)
            return moves @ moves / 20 - batch.precisions[rows] @ np.log(chances)

        # All columns share their variances, so one without a curve would dilute the others.
        best, least = cls.none(), loss(np.zeros(3), 0) - _EVIDENT
        for count in sorted({min(each, len(curves.features)) for each in _COUNTS}):
            found = minimize(loss, np.zeros(3), (count,), bounds=_BOUNDS, options={"ftol": 1e-7})
            if found.fun < least:
                best, least = moved(found.x, count), found.fun
        return best

    @classmethod
    def _strongest(cls, batch: Batch, predicted: Array) -> "Curves":
        """Take the columns whose slopes differ most between clusters: more of them if those are large."""
        sample, finest = batch.sample, batch.sample.clusters.levels[-1]
        covariates, errors = sample.covariates.levels[-1], finest.deviations(sample.outcome - predicted)
        knots, strengths = {}, {}
        for feature in (each for each in sample.features(None) if covariates.varies[each]):
            column = covariates.values[:, [feature]]
            knots[feature] = score_knots(column[~np.isnan(column)])
            pulls = errors * finest.deviations(np.nan_to_num(interpolated(column, [knots[feature]])))
            strengths[feature] = np.sum(finest.sum(pulls) ** 2) / (np.sum(pulls**2) or np.inf)
        count = min(round(len(predicted) / len(finest) / 2), max(_COUNTS))
        features = sorted(strengths, key=strengths.__getitem__, reverse=True)[:count]
        return replace(
            cls.none(), features=np.array(features, dtype=int), knots=[knots[each] for each in features]
        )

    def parts(self, values: Array) -> Array:
        """Return rows × columns × 3 parts × 1: how far each row counts toward each. A gap is the middle."""
        places = 2 * ndtr(np.nan_to_num(interpolated(values[:, self.features], self.knots))) - 1
        return np.stack([(-places).clip(0), 1 - np.abs(places), places.clip(0)], axis=-1)[..., None]

    def counts(self, batch: Batch, shares: Array) -> Array:
        """Return subclusters × columns × parts × classes: the sums of the rows' `shares` of the classes."""
        parts, finest = self.parts(batch.sample.covariates.values), batch.sample.clusters.levels[-1]
        return np.stack(
            [finest.sum(parts[..., 0] * (batch.precisions * each)[:, None, None]) for each in shares.T], -1
        )

    def ratios(self, parts: Array, observed: Array, expected: Array) -> Array:
        """Return rows × classes, from the counts of each row's cluster."""
        expected = expected.clip(1e-100)
        variances = self.variances[0] + self.variances[1] * expected.sum(axis=-1, keepdims=True) / expected
        by_column = np.sum(parts * (1 + variances * observed) / (1 + variances * expected), axis=2)
        return by_column.prod(axis=1) ** self.reach
