"""Weigh cross-validated candidates, and blend their predictions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._support import check_choice

from .losses import Loss, SquaredError, find_loss, prediction_range, risks
from .metalearners import Metalearner, checked_blend, find_metalearner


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
    """The weights of the candidates, and the rule that turns their predictions into the ensemble's."""

    weights: Array
    within_weights: Array
    level: str
    candidate_range: tuple[float, float]
    bounded: bool
    is_count: bool

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the ensemble's predictions."""
        return 0.0 if self.bounded or self.is_count else -np.inf, 1.0 if self.bounded else np.inf

    def clusters(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per cluster."""
        blended = np.dot(self._clip(predictions), self.weights)
        return self._bound(clusters.mean(blended if self.level == "cluster" else self._bound(blended)))

    def rows(self, predictions: Array, clusters: Clusters) -> Array:
        """Blend rows × candidates into one prediction per row. Rows average to their cluster's."""
        clipped = self._clip(predictions)
        if self.level == "individual":
            return self._bound(np.dot(clipped, self.weights))
        centers = self.clusters(predictions, clusters)
        deviations = clusters.deviations(clipped @ self.within_weights)
        if self.bounded:
            above = np.maximum.reduceat(deviations, clusters.starts)
            below = -np.minimum.reduceat(deviations, clusters.starts)
            room = [
                gap / np.maximum(reach, 1e-300) for gap, reach in ((1 - centers, above), (centers, below))
            ]
            deviations = deviations * clusters.spread(np.minimum(np.minimum(*room), 1))
        rows = self._bound(clusters.spread(centers) + deviations)
        if (
            self.is_count and not self.bounded
        ):  # what raising some rows to zero added is taken from the others
            means = clusters.mean(rows)
            rows *= clusters.spread(np.divide(centers, means, out=np.ones(len(means)), where=means > 0))
        return rows

    def _clip(self, predictions: Array) -> Array:
        return (
            predictions
            if self.candidate_range == (-np.inf, np.inf)
            else predictions.clip(*self.candidate_range)
        )

    def _bound(self, values: Array) -> Array:
        return values.clip(*self.limits)


def weigh(predictions: Array, sample: Sample, scoring: Scoring) -> tuple[Blend, Array, list[str]]:
    """Find the weights from repetitions × rows × candidates. Also return risks and warnings."""
    limits, clusters = prediction_range(scoring.loss), sample.clusters
    if not len(predictions):
        return (
            Blend(np.ones(1), np.ones(1), scoring.level, limits, sample.bounded, sample.is_count),
            np.full(1, np.nan),
            [],
        )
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
    within_weights = weights
    if scoring.level == "cluster" and len(weights) > 1 and clusters.sizes.max() > 1:
        deviations = [clusters.deviations(p) for p in predictions]
        within = stacked(deviations, clusters.deviations(sample.outcome), clusters.weights)
        within_weights = checked_blend(scoring.metalearner, *within, SquaredError())[0]
    warnings = ["The metalearner's weights had a higher risk than the best candidate, which is used instead."]
    blend = Blend(weights, within_weights, scoring.level, limits, sample.bounded, sample.is_count)
    return blend, risks(scoring.loss, scored[1], scored[0], scored[2]), warnings if overruled else []
