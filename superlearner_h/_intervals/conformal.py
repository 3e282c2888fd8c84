"""Prediction intervals for a new cluster's mean outcome, by conformal prediction over clusters."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, Clusters


@dataclass(frozen=True, eq=False)
class Calibration:
    """Sorted out-of-fold errors of the clusters, each in units of sqrt(between + within / size)."""

    between: float
    within: float
    scores: Array

    @classmethod
    def fit(cls, clusters: Clusters, residuals: Array) -> "Calibration":
        """Split the out-of-fold error into a part that larger clusters average away, and one they do not."""
        live = clusters.totals > 0
        errors, sizes = clusters.mean(residuals)[live], clusters.effective_sizes[live]
        spread = clusters.mean(clusters.deviations(residuals) ** 2)[live]
        within = float(spread.sum() / max((1 - 1 / sizes).sum(), 1e-12))
        floor = max(float(np.mean(errors**2)) * 1e-3, 1e-150)
        between, excess = max(float(np.mean(errors**2)), floor), errors**2 - within / sizes
        for _ in range(10):  # a moment estimate that trusts the precise clusters more
            precision = ((between + within) / (between + within / sizes)) ** 2
            between = max(float(np.average(excess, weights=precision)), floor)
        # A new cluster has no say in `between`, so each training cluster is scored without its own.
        others = (precision @ excess - precision * excess) / np.maximum(precision.sum() - precision, 1e-12)
        scales = np.sqrt(np.maximum(others, floor) + within / sizes)
        return cls(between, within, np.sort(np.abs(errors) / scales))

    def half_widths(self, sizes: Array, confidence: float) -> Array:
        """Return the half-width for clusters of these sizes; infinite if too few clusters were seen."""
        rank = int(np.ceil(confidence * (len(self.scores) + 1) - 1e-9))
        score = self.scores[max(rank, 1) - 1] if rank <= len(self.scores) else np.inf
        return score * np.sqrt(self.between + self.within / sizes)
