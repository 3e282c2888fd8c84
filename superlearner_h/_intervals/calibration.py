"""Locally weighted conformal intervals for rows, with equal tails."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, Sample, sum_by

from .noise import Noise

_MOST_ROWS, _MOST_CELLS = 40_000, 2_000_000
_RANKS = np.linspace(0, 1, 1001)
# An extreme outcome that this share of the rows have, and at least three, is a floor or a ceiling.
_PILED = 0.01


@dataclass(frozen=True, eq=False)
class Errors:
    """Held-out predictions of some `rows` of a sample, and the `spreads` that a model expects of them."""

    rows: Array
    predictions: Array
    spreads: Array


@dataclass(frozen=True, eq=False)
class RowCalibration:
    """`scores` are quantiles of the errors, each over its spread and its `noise`. It names no row.

    The interval of a nominal level runs between two of them, and is rounded if outcomes are `whole`. `levels`
    are quantiles of the least nominal level that covered each row. The rows were worth `count` independent
    ones. Outcomes stay within `limits`. With `rates`, a row's weight is its time.
    """

    noise: Noise
    scores: Array
    levels: Array
    count: float
    whole: bool
    limits: Array
    rates: bool

    @classmethod
    def fit(cls, sample: Sample, errors: Errors, *, rates: bool, time: int | None = None) -> "RowCalibration":
        """For forecasts, `time` is its encoded column. Their errors' signs and timing will not recur."""
        whole = sample.is_count and not rates
        most = min(_MOST_ROWS, _MOST_CELLS // (2 + sample.covariates.values.shape[1]))
        every = slice(None, None, 1 + len(errors.rows) // most)
        rows, predictions, spreads = errors.rows[every], errors.predictions[every], errors.spreads[every]
        clusters = np.unique(sample.clusters.spread(sample.units)[rows], return_inverse=True)[1]
        weights, residuals = sample.clusters.weights[rows], sample.outcome[rows] - predictions
        values = np.column_stack([predictions, spreads, sample.covariates.values[rows]])
        if time is not None:  # so that the spreads alone say how errors grow
            values[:, [1, 2 + time]] = 0
        noise, sizes = Noise.fit(values, np.abs(residuals) / spreads, weights, clusters)
        sizes = sizes * spreads
        found = residuals / sizes
        scores = (
            _quantiles(np.append(found, -found), np.tile(weights, 2))
            if time is not None
            else _quantiles(found, weights)
        )
        reach = (0.5 if whole else 0) / sizes
        below, above = (
            np.interp(found - reach, scores, _RANKS),
            np.interp(-found - reach, -scores[::-1], _RANKS),
        )
        levels = _quantiles((2 * np.maximum(below, above) - 1).clip(0), weights)
        count = _effective_count(found, weights, clusters, len(np.unique(rows)))
        return cls(noise, scores, levels, count, whole, _limits(sample, rates), rates)

    def reaches(self, confidence: float) -> bool:
        """Tell whether there were rows enough for this confidence."""
        return confidence * (self.count + 1) <= self.count + 1e-9

    def offsets(self, values: Array, predictions: Array, spreads: Array, confidence: float) -> Array:
        """Return 2 × rows: how far the limits lie from the predictions, before rounding."""
        if not self.reaches(confidence):
            return np.outer([-np.inf, np.inf], spreads)
        level = np.interp(confidence * (1 + 1 / self.count), _RANKS, self.levels)
        ends = np.interp([(1 - level) / 2, (1 + level) / 2], _RANKS, self.scores)
        # Many rows can tie at a limit, and rounding must not leave them out.
        return np.outer(ends + np.array([-1e-9, 1e-9]), self._sizes(values, predictions, spreads))

    def deviations(self, values: Array, predictions: Array, spreads: Array) -> Array:
        """Return the root mean square of each row's error."""
        return self._sizes(values, predictions, spreads) * self._root_mean_square

    def multiplier(self, confidence: float) -> float:
        """Return a symmetric interval's half-width, in multiples of `deviations`."""
        if not self.reaches(confidence):
            return np.inf
        return (
            float(np.quantile(np.abs(self.scores), min(confidence * (1 + 1 / self.count), 1)))
            / self._root_mean_square
        )

    @property
    def _root_mean_square(self) -> float:
        return float(np.sqrt(np.mean(self.scores[1:-1] ** 2))) or 1e-100

    def _sizes(self, values: Array, predictions: Array, spreads: Array) -> Array:
        sources = [predictions, spreads, *values.T]
        chosen = np.array([sources[each] for each in self.noise.columns]).reshape(-1, len(spreads)).T
        return self.noise.sizes(chosen) * spreads

    def possible(self, predictions: Array, offsets: Array) -> Array:
        """Return 2 × rows of limits that an outcome can have. A prediction far past one lifts that end."""
        ends, (low, high) = predictions + offsets, self.limits
        return (np.round(ends) if self.whole else ends).clip(
            np.where(predictions < low - offsets[1], -np.inf, low),
            np.where(predictions > high - offsets[0], np.inf, high),
        )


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
