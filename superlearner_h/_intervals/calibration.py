"""Locally weighted conformal intervals for rows, with equal tails."""

from dataclasses import astuple, dataclass

import numpy as np

from superlearner_h._data import Array, Sample, sum_by
from superlearner_h._known import Batch
from superlearner_h._support import InputError

from .noise import Noise

_MOST_ROWS, _MOST_CELLS = 40_000, 2_000_000
_RANKS = np.linspace(0, 1, 1001)
# An extreme outcome that this share of the rows have, and at least three, is a floor or a ceiling.
_PILED = 0.01
# The columns from which an error's size is predicted. The encoded covariates follow.
_PREDICTION, _SPREAD, _WEIGHT, _COVARIATES = range(4)


@dataclass(frozen=True, eq=False)
class Predicted:
    """Predictions of some `rows` of a batch, and the `spreads` that a model expects of their errors."""

    rows: Array
    predictions: Array
    spreads: Array

    def columns(self, batch: Batch) -> Array:
        """Return rows × the columns from which an error's size is predicted."""
        weights = np.ones(len(self.rows)) if batch.weights is None else batch.weights[self.rows]
        return np.column_stack(
            [self.predictions, self.spreads, weights, batch.sample.covariates.values[self.rows]]
        )


@dataclass(frozen=True, eq=False)
class RowCalibration:
    """`scores` are quantiles of the errors, each over its spread and its `noise`. It names no row.

    The interval of a nominal level runs between two of them, and is rounded if outcomes are `whole`. `levels`
    are quantiles of the least nominal level that covered each row. The rows were worth `count` independent
    ones. Outcomes stay within `limits`, unless a `forecast` has left them. With `rates`, a row's weight is
    its time, and with `weighted` its interval depends on that weight.
    """

    noise: Noise
    scores: Array
    levels: Array
    count: float
    whole: bool
    limits: Array
    forecast: bool
    rates: bool
    weighted: bool

    @classmethod
    def fit(cls, batch: Batch, held_out: Predicted, time: int | None = None) -> "RowCalibration":
        """For forecasts, `time` is its encoded column. Their errors' signs and timing will not recur."""
        sample, forecast = batch.sample, time is not None
        most = min(_MOST_ROWS, _MOST_CELLS // (_COVARIATES + sample.covariates.values.shape[1]))
        held_out = Predicted(*(each[:: 1 + len(held_out.rows) // most] for each in astuple(held_out)))
        rows, columns = held_out.rows, held_out.columns(batch)
        if time is not None:  # so that the spreads alone say how errors grow
            columns[:, [_SPREAD, _COVARIATES + time]] = 0
        clusters = np.unique(sample.clusters.spread(sample.units)[rows], return_inverse=True)[1]
        errors, even = sample.outcome[rows] - held_out.predictions, 1 / np.bincount(clusters)[clusters]
        noise, sizes = Noise.fit(columns, np.abs(errors) / held_out.spreads, even, clusters)
        # A weight that tells how precise a row is does not also say how much it matters to cover it.
        weighted = batch.weights is not None and (batch.rates or _WEIGHT in noise.columns)
        weights, sizes = even if weighted else sample.clusters.weights[rows], sizes * held_out.spreads
        found, whole = errors / sizes, sample.is_count and not batch.rates
        scores = _quantiles(found, weights)
        if forecast:
            scores = _quantiles(np.append(found, -found), np.tile(weights, 2))
        reach = (0.5 if whole else 0) / sizes
        below = np.interp(found - reach, scores, _RANKS)
        above = np.interp(-found - reach, -scores[::-1], _RANKS)
        levels = _quantiles((2 * np.maximum(below, above) - 1).clip(0), weights)
        count = _effective_count(found, weights, clusters, len(np.unique(rows)))
        return cls(
            noise, scores, levels, count, whole, _limits(sample, batch.rates), forecast, batch.rates, weighted
        )

    def reaches(self, confidence: float) -> bool:
        """Tell whether there were rows enough for this confidence."""
        return confidence * (self.count + 1) <= self.count + 1e-9

    def intervals(self, batch: Batch, predicted: Predicted, confidence: float) -> Array:
        """Return 2 × rows of limits that an outcome can have."""
        level = np.interp(confidence * (1 + 1 / self.count), _RANKS, self.levels)
        scores = np.interp([(1 - level) / 2, (1 + level) / 2], _RANKS, self.scores)
        # Many rows can tie at a limit, and rounding must not leave them out.
        scores += np.array([-1, 1]) * (1e-9 if self.reaches(confidence) else np.inf)
        centers, (low, high) = predicted.predictions, self.limits
        ends = centers + np.outer(scores, self._sizes(batch, predicted))
        if self.rates:
            ends[1, batch.precisions[predicted.rows] == 0] = np.inf
        if self.forecast:  # a limit gives way to a trend that has crossed it
            low, high = np.where(centers < low, -np.inf, low), np.where(centers > high, np.inf, high)
        return (np.round(ends) if self.whole else ends).clip(low, high)

    def deviations(self, batch: Batch, predicted: Predicted) -> Array:
        """Return the root mean square of each row's error."""
        return self._sizes(batch, predicted) * self._root_mean_square

    def multiplier(self, confidence: float) -> float:
        """Return a symmetric interval's half-width, in multiples of `deviations`."""
        if not self.reaches(confidence):
            return np.inf
        score = np.quantile(np.abs(self.scores), min(confidence * (1 + 1 / self.count), 1))
        return float(score) / self._root_mean_square

    @property
    def _root_mean_square(self) -> float:
        return float(np.sqrt(np.mean(self.scores[1:-1] ** 2))) or 1e-100

    def _sizes(self, batch: Batch, predicted: Predicted) -> Array:
        if self.weighted and batch.weights is None:
            raise InputError(
                "In training, a row's error depended on its weight, such as its time or its number of "
                "trials. Pass these rows' sample_weight (--weights) too, in the same units."
            )
        return self.noise.sizes(predicted.columns(batch)[:, self.noise.columns]) * predicted.spreads


def _quantiles(values: Array, weights: Array) -> Array:
    order = np.argsort(values, kind="stable")
    shares = weights[order] / weights.sum()
    return np.interp(_RANKS, np.cumsum(shares) - shares / 2, values[order])


def _effective_count(scores: Array, weights: Array, clusters: Array, distinct: int) -> float:
    """Apply Kish's design effect. Two rows' coverage correlates about as their squared errors do."""
    shares = weights / weights.sum()
    centered = scores - shares @ scores
    single, joint = shares @ shares, np.sum(sum_by(clusters, shares) ** 2)
    pairs = np.sum(sum_by(clusters, shares * centered) ** 2) - np.sum((shares * centered) ** 2)
    correlation = np.clip(pairs / ((joint - single) * (shares @ centered**2) + 1e-300), 0, 1)
    return float(min(1 / (single + correlation**2 * (joint - single)), distinct))


def _limits(sample: Sample, rates: bool) -> Array:
    """An outcome that was never negative is taken to stay so, and likewise one in [0, 1]."""
    outcome = sample.outcome[sample.clusters.weights > 0]
    ends = (outcome.min(), outcome.max())
    wide = (0.0 if ends[0] >= 0 else -np.inf, 1.0 if sample.bounded and not rates else np.inf)
    piled = [np.count_nonzero(outcome == end) >= max(3, _PILED * len(outcome)) for end in ends]
    return np.where(piled, ends, wide)
