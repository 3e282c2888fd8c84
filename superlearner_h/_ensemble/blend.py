"""Weigh cross-validated candidates, and blend their predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._support import check_choice

from .losses import (
    ClassLogLoss,
    LogLoss,
    Loss,
    SquaredError,
    check_outcome,
    find_loss,
    is_for_rates,
    prediction_range,
    quantile_of,
    risks,
)
from .metalearners import Metalearner, checked_blend, find_metalearner

_RAKINGS = 5
_OVERRULED = (
    "The metalearner's weights had a higher risk than the best candidate, which is used instead. If it "
    "shrinks them on purpose, set its attribute shrinks = True."
)


@dataclass(frozen=True, eq=False)
class Scoring:
    """How candidates are compared and combined."""

    loss: Loss
    level: str
    metalearner: Metalearner

    @classmethod
    def read(cls, loss: Any, level: str, metalearner: Any) -> "Scoring":
        """Check the user's settings."""
        check_choice("loss_level", level, ["cluster", "individual"])
        return cls(find_loss(loss), level, find_metalearner(metalearner))

    def suited(self, sample: Sample) -> "Scoring":
        """Check the loss against the outcome. For shares of classes, the log loss is the multinomial one."""
        check_outcome(self.loss, sample.outcome)
        is_multinomial = sample.has_shares and isinstance(self.loss, LogLoss)
        return replace(self, loss=ClassLogLoss()) if is_multinomial else self


@dataclass(frozen=True, eq=False)
class Blend:
    """The weights of the candidates, and the rule that turns their predictions into the ensemble's.

    `weights` blend the clusters' means, `subcluster_weights` the subclusters' deviations from those, and
    `within_weights` the rows' deviations from the level above them. Quantiles do not add up, so with
    `separate` each of those sets blends its level's predictions whole, and not their deviations. For the
    shares of classes they do so too, and the result is then moved to average to the level above.
    """

    weights: Array
    within_weights: Array
    level: str
    candidate_range: tuple[float, float]
    bounded: bool
    is_count: bool
    subcluster_weights: Array | None = None
    separate: bool = False

    @property
    def parts(self) -> list[Array]:
        """The weights of each part of the loss, from the clusters down to the rows."""
        return [
            each for each in (self.weights, self.subcluster_weights, self.within_weights) if each is not None
        ]

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the ensemble's predictions."""
        return 0.0 if self.bounded or self.is_count else -np.inf, 1.0 if self.bounded else np.inf

    def clusters(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per cluster."""
        return self.means(np.dot(self.clip(predictions), self.weights), clusters)

    def means(self, blended: Array, clusters: Clusters) -> Array:
        """Average rows that are already blended with `weights`, within the limits."""
        return self._bound(clusters.mean(blended if self.level == "cluster" else self._bound(blended)))

    def rows(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per row. Each level averages to the one above it."""
        clipped = self.clip(predictions)
        if self.level == "individual" or self.separate:
            return self._bound(np.dot(clipped, self.within_weights))
        centers = self.clusters(predictions, clusters)
        if (inner := clusters.subclusters) is not None:
            means = inner.spread(inner.mean(clipped @ self.parts[1]))
            centers, clusters = self._around(centers, means, clusters)[inner.starts], inner
        return self._around(centers, clipped @ self.within_weights, clusters)

    def by_level(self, predictions: Array, clusters: Clusters) -> Array:
        """Return levels × rows, from the clusters down. A level's means of its line are its predictions."""
        if self.separate:
            return self._bound(np.array(self.parts) @ self.clip(predictions).T)
        return np.broadcast_to(self.rows(predictions, clusters), (len(self.parts), *predictions.shape[:-1]))

    def _around(self, centers: Array, values: Array, clusters: Clusters) -> Array:
        """Add the deviations of `values` to their clusters' centers, as far as the limits allow."""
        if values.ndim > 1:
            return _raked(values, centers, clusters)
        deviations = clusters.deviations(values)
        if self.bounded:
            above = np.maximum.reduceat(deviations, clusters.starts)
            below = -np.minimum.reduceat(deviations, clusters.starts)
            room = [
                gap / np.maximum(reach, 1e-300) for gap, reach in ((1 - centers, above), (centers, below))
            ]
            deviations = deviations * clusters.spread(np.minimum(np.minimum(*room), 1))
        rows = self._bound(clusters.spread(centers) + deviations)
        if self.is_count and not self.bounded:
            # What raising some rows to zero added is taken from the others.
            means = clusters.mean(rows)
            rows *= clusters.spread(np.divide(centers, means, out=np.ones(len(means)), where=means > 0))
        return rows

    def clip(self, predictions: Array) -> Array:
        """Keep candidates' predictions in the range of the loss."""
        if self.candidate_range == (-np.inf, np.inf):
            return predictions
        return predictions.clip(*self.candidate_range)

    def _bound(self, values: Array) -> Array:
        return values.clip(*self.limits)


def _raked(rows: Array, shares: Array, clusters: Clusters) -> Array:
    """Scale each class's odds within each cluster until its rows average to its `shares`.

    Such raking only approaches them, so a last step moves what is left over to the classes that fall short.
    """
    for _ in range(_RAKINGS):
        rows = rows * clusters.spread(shares / clusters.mean(rows))
        rows /= rows.sum(axis=1, keepdims=True)
    means = clusters.mean(rows)
    short = (shares - means).clip(0)
    short /= np.maximum(short.sum(axis=1, keepdims=True), 1e-300)
    over = rows * clusters.spread((1 - shares / means).clip(0))
    return rows - over + over.sum(axis=1, keepdims=True) * clusters.spread(short)


def weigh(predictions: Array, sample: Sample, scoring: Scoring) -> tuple[Blend, Array, list[str]]:
    """Find the weights from repetitions × rows (× classes) × candidates. Also return risks and warnings.

    A metalearner gets each class's share as an outcome of its own, and the risk is the sum over the classes.
    """
    limits, clusters, rates = prediction_range(scoring.loss), sample.clusters, is_for_rates(scoring.loss)
    rule = (scoring.level, limits, sample.bounded and not rates, sample.is_count or rates)
    if not len(predictions):
        return Blend(np.ones(1), np.ones(1), *rule), np.full(1, np.nan), []
    predictions, width = predictions.clip(*limits), sample.outcome[0].size

    def stacked(repeats: Sequence[Array], outcome: Array, weights: Array) -> tuple[Array, Array, Array]:
        kept, count = weights > 0, len(repeats)
        columns = np.concatenate([values[kept].reshape(-1, values.shape[-1]) for values in repeats])
        outcome, weights = outcome[kept].ravel(), weights[kept].repeat(width)
        return np.asfortranarray(columns), np.tile(outcome, count), np.tile(weights, count)

    if scoring.level == "cluster":
        scored = stacked([clusters.mean(p) for p in predictions], sample.cluster_outcome, clusters.totals)
    else:
        scored = stacked(list(predictions), sample.outcome, clusters.weights)
    weights, overruled = checked_blend(scoring.metalearner, *scored, scoring.loss)

    separate = scoring.level == "cluster" and quantile_of(scoring.loss) is not None
    whole = separate or sample.has_shares

    def part(means: Callable[[Array], Array], counts: Array, above: Clusters) -> Array:
        """Weigh the part of the squared error within the groups `above`, or a whole level's own loss."""
        if scoring.level != "cluster" or len(weights) == 1 or len(counts) == len(above):
            return weights
        *columns, outcome = (
            means(each if whole else above.deviations(each)) for each in (*predictions, sample.outcome)
        )
        loss = scoring.loss if whole else SquaredError()
        return checked_blend(scoring.metalearner, *stacked(columns, outcome, counts), loss)[0]

    finest, between = clusters.levels[-1], None
    if clusters.subclusters is not None:
        between = part(finest.mean, finest.totals, clusters)
    blend = Blend(weights, part(np.asarray, clusters.weights, finest), *rule, between, separate)
    return blend, width * risks(scoring.loss, scored[1], scored[0], scored[2]), [_OVERRULED] * overruled
