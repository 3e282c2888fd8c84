"""How clusters differ in their classes: a Poisson-gamma model of observed over expected counts.

A cluster multiplies the odds of each class by a ratio of mean 1. Its posterior mean is
(observed + a) / (expected + a), where 1 / a is the ratio's variance. A subcluster's ratio is shrunk toward
its cluster's in the same way, as in Jewell's hierarchical credibility model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from superlearner_h._data import Array, sum_by

from .batch import Batch

_MOST_ROWS = 30_000


@dataclass(frozen=True, eq=False)
class ClassPrior:
    """At each level, a ratio's variance is `variances[0]` + `variances[1]` / the class's expected share.

    The second term alone would make the cluster's shares Dirichlet. Counts of ordered classes are pooled with
    those one class away at the weight `pooling`, two away at its square, and so on. Given the cluster, the
    log-odds lie `sharpness` times as far from those of the overall `shares`.
    """

    variances: Array
    pooling: float
    sharpness: float
    shares: Array

    rates = False

    @classmethod
    def fit(cls, batch: Batch, predicted: Array) -> "ClassPrior":
        """Minimize the log loss of each row given its cluster's other rows. `predicted` is out of fold."""
        shares = np.average(predicted, axis=0, weights=batch.sample.clusters.weights)
        kept = batch.sample.clusters.spread(batch.sample.clusters.starts < _MOST_ROWS)
        batch, predicted = batch.keep_rows(kept), predicted[kept]
        sample, precisions, finest = batch.sample, batch.precisions[:, None], batch.sample.clusters.levels[-1]

        def prior(moves: Array) -> "ClassPrior":
            variances = np.exp(moves[2:].reshape(-1, 2)) * (0.1, 0.02)
            return cls(variances, float(expit(moves[0] - 1)) * sample.ordered, np.exp(moves[1] / 4), shares)

        def loss(moves: Array) -> float:
            """A weak penalty keeps what few rows cannot decide near its start."""
            trial = prior(moves)
            sharp = trial.sharpened(predicted)
            own = precisions * sample.outcome, precisions * sharp
            counts = finest.sum(own[0]), finest.sum(own[1])
            fellows = [(finest.spread(total) - each).clip(0) for total, each in zip(counts, own, strict=True)]
            whole = trial.evidence(*counts)
            others = sum_by(sample.clusters.owners, whole)[sample.clusters.owners] - whole
            evidence = finest.spread(others) + trial.evidence(*fellows)
            rows = normalized(sharp * trial.ratios(fellows[0], fellows[1], evidence)[-1])
            return (moves @ moves / 20 - batch.precisions @ np.log(rows[sample.outcome > 0])) / len(rows)

        count = 2 + 2 * len(sample.clusters.levels)
        options = {"ftol": 1e-9, "gtol": 1e-6}
        return prior(minimize(loss, np.zeros(count), bounds=[(-10, 8)] * count, options=options).x)

    def sharpened(self, predicted: Array) -> Array:
        """Undo the flattening that comes of averaging over clusters."""
        return normalized(self.shares * (predicted / self.shares) ** self.sharpness)

    def evidence(self, observed: Array, expected: Array) -> Array:
        """Return what subclusters' counts say of their cluster, side by side, in a form that adds up.

        However many its rows, a subcluster counts for no more than its own variance allows.
        """
        observed, expected = self._pooled(observed), self._pooled(expected)
        discounts = 1 / (1 + expected * self._variances(1, expected)) if len(self.variances) > 1 else 1
        return np.hstack([observed * discounts, expected * discounts, expected])

    def ratios(self, observed: Array, expected: Array, evidence: Array) -> list[Array]:
        """Return the ratios of the subclusters' clusters, from their total `evidence`, and then their own."""
        seen, wanted, whole = np.split(evidence.clip(1e-100), 3, axis=1)
        variances = self._variances(0, whole)
        found = [(1 + variances * seen) / (1 + variances * wanted)]
        if len(self.variances) > 1:
            seen, wanted = self._pooled(observed), self._pooled(expected)
            variances = self._variances(1, wanted)
            found.append((found[0] + variances * seen) / (1 + variances * wanted))
        return found

    def _pooled(self, counts: Array) -> Array:
        places = np.arange(len(self.shares))
        return (counts @ self.pooling ** np.abs(places - places[:, None])).clip(1e-100)

    def _variances(self, depth: int, expected: Array) -> Array:
        return self.variances[depth, 0] + self.variances[depth, 1] / normalized(expected)


def normalized(odds: Array) -> Array:
    """Scale each row to sum to 1."""
    return odds / odds.sum(axis=1, keepdims=True)
