"""Weigh cross-validated candidates, and blend their predictions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._support import check_choice

from .losses import Loss, SquaredError, find_loss, is_for_rates, prediction_range, quantile_of, risks
from .metalearners import Metalearner, checked_blend, find_metalearner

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


@dataclass(frozen=True, eq=False)
class Blend:
    """The weights of the candidates, and the rule that turns their predictions into the ensemble's.

    `weights` blend the clusters' means, `subcluster_weights` the subclusters' deviations from those, and
    `within_weights` the rows' deviations from the level above them. Quantiles do not add up, so with
    `separate` each of those sets blends its level's predictions whole, and not their deviations.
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
        blended = np.dot(self.clip(predictions), self.weights)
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
        return np.broadcast_to(self.rows(predictions, clusters), (len(self.parts), len(predictions)))

    def _around(self, centers: Array, values: Array, clusters: Clusters) -> Array:
        """Add the deviations of `values` to their clusters' centers, as far as the limits allow."""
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


def weigh(predictions: Array, sample: Sample, scoring: Scoring) -> tuple[Blend, Array, list[str]]:
    """Find the weights from repetitions × rows × candidates. Also return risks and warnings."""
    limits, clusters, rates = prediction_range(scoring.loss), sample.clusters, is_for_rates(scoring.loss)
    rule = (scoring.level, limits, sample.bounded and not rates, sample.is_count or rates)
    if not len(predictions):
        return Blend(np.ones(1), np.ones(1), *rule), np.full(1, np.nan), []
    predictions = predictions.clip(*limits)

    def stacked(repeats: Sequence[Array], outcome: Array, weights: Array) -> tuple[Array, Array, Array]:
        kept, count = weights > 0, len(repeats)
        columns = np.asfortranarray(np.concatenate([values[kept] for values in repeats]))
        return columns, np.tile(outcome[kept], count), np.tile(weights[kept], count)

    if scoring.level == "cluster":
        scored = stacked([clusters.mean(p) for p in predictions], sample.cluster_outcome, clusters.totals)
    else:
        scored = stacked(list(predictions), sample.outcome, clusters.weights)
    weights, overruled = checked_blend(scoring.metalearner, *scored, scoring.loss)

    separate = scoring.level == "cluster" and quantile_of(scoring.loss) is not None

    def part(means: Callable[[Array], Array], counts: Array, above: Clusters) -> Array:
        """Weigh the part of the squared error within the groups `above`, or a separate level's own loss."""
        if scoring.level != "cluster" or len(weights) == 1 or len(counts) == len(above):
            return weights
        *columns, outcome = (
            means(each if separate else above.deviations(each)) for each in (*predictions, sample.outcome)
        )
        loss = scoring.loss if separate else SquaredError()
        return checked_blend(scoring.metalearner, *stacked(columns, outcome, counts), loss)[0]

    finest, between = clusters.levels[-1], None
    if clusters.subclusters is not None:
        between = part(finest.mean, finest.totals, clusters)
    blend = Blend(weights, part(np.asarray, clusters.weights, finest), *rule, between, separate)
    return blend, risks(scoring.loss, scored[1], scored[0], scored[2]), [_OVERRULED] if overruled else []
