"""How clusters differ in their classes: a Poisson-gamma model of observed over expected counts.

A cluster multiplies the odds of each class by a ratio of mean 1. Its posterior mean is
(observed + a) / (expected + a), where 1 / a is the ratio's variance. A subcluster's ratio is shrunk toward
its cluster's in the same way, as in Jewell's hierarchical credibility model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from superlearner_h._data import Array, sum_by

from .batch import Batch
from .class_curves import Curves

_MOST_CELLS = 100_000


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
    curves: Curves

    rates = False

    @classmethod
    def fit(cls, batch: Batch, predicted: Array) -> "ClassPrior":
        """Minimize the log loss of each row given its cluster's other rows. `predicted` is out of fold."""
        shares = np.average(predicted, axis=0, weights=batch.sample.clusters.weights)
        kept = batch.sample.clusters.spread(batch.sample.clusters.starts < _MOST_CELLS / len(shares))
        batch, predicted = batch.keep_rows(kept), predicted[kept]

        def moved(moves: Array) -> "ClassPrior":
            variances, pooling = np.exp(moves[2:].reshape(-1, 2)) * (0.1, 0.02), float(expit(moves[0] - 1))
            return cls(variances, pooling * batch.sample.ordered, np.exp(moves[1] / 4), shares, Curves.none())

        def loss(moves: Array) -> float:
            """A weak penalty keeps what few rows cannot decide near its start."""
            trial = moved(moves)
            sharp = trial.sharpened(predicted)
            chances = normalized(sharp * trial.from_fellows(batch, sharp))[batch.sample.outcome > 0]
            return (moves @ moves / 20 - batch.precisions @ np.log(chances)) / len(chances)

        count, options = 2 + 2 * len(batch.ids), {"ftol": 1e-9, "gtol": 1e-6}
        prior = moved(minimize(loss, np.zeros(count), bounds=[(-10, 8)] * count, options=options).x)
        sharp = prior.sharpened(predicted)
        return replace(prior, curves=Curves.fit(batch, sharp, prior.from_fellows(batch, sharp)))

    def from_fellows(self, batch: Batch, expected: Array) -> Array:
        """Return each row's ratios as the other rows of its cluster give them."""
        owners, finest = batch.sample.clusters.owners, batch.sample.clusters.levels[-1]
        own = [batch.precisions[:, None] * each for each in (batch.sample.outcome, expected)]
        whole = self.evidence(finest.sum(own[0]), finest.sum(own[1]))
        seen, wanted = ((finest.spread(finest.sum(each)) - each).clip(0) for each in own)
        others = finest.spread(sum_by(owners, whole)[owners] - whole)
        return self.ratios(seen, wanted, others + self.evidence(seen, wanted))[-1]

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
