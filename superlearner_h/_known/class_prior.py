"""How clusters differ in their classes: a Poisson-gamma model of observed over expected counts.

A cluster multiplies the odds of each class by a ratio of mean 1. Its posterior mean is
(observed + a) / (expected + a), where 1 / a is the ratio's variance. A subcluster has a further ratio.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from superlearner_h._data import Array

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
        sample, precisions = batch.sample, batch.precisions[:, None]
        levels = sample.clusters.levels

        def from_fellows(values: Array) -> list[Array]:
            own = precisions * values
            return [(level.spread(level.sum(own)) - own).clip(0) for level in levels]

        def prior(moves: Array) -> "ClassPrior":
            variances = np.exp(moves[2:].reshape(-1, 2)) * (0.1, 0.02)
            return cls(variances, float(expit(moves[0] - 1)) * sample.ordered, np.exp(moves[1] / 4), shares)

        def loss(moves: Array) -> float:
            """A weak penalty keeps what few rows cannot decide near its start."""
            trial = prior(moves)
            sharp = trial.sharpened(predicted)
            rows = normalized(sharp * trial.ratios(observed, from_fellows(sharp))[-1])
            return (moves @ moves / 20 - batch.precisions @ np.log(rows[sample.outcome > 0])) / len(rows)

        observed, count = from_fellows(sample.outcome), 2 + 2 * len(levels)
        options = {"ftol": 1e-9, "gtol": 1e-6}
        return prior(minimize(loss, np.zeros(count), bounds=[(-10, 8)] * count, options=options).x)

    def sharpened(self, predicted: Array) -> Array:
        """Undo the flattening that comes of averaging over clusters."""
        return normalized(self.shares * (predicted / self.shares) ** self.sharpness)

    def ratios(self, observed: list[Array], expected: list[Array]) -> list[Array]:
        """Return the cluster's ratios, and their product with the subcluster's. Counts are by level too."""
        places = np.arange(len(self.shares))
        kernel, found = self.pooling ** np.abs(places - places[:, None]), [np.ones(1)]
        for (common, own), seen, wanted in zip(self.variances, observed, expected, strict=True):
            seen, wanted = seen @ kernel, ((wanted * found[-1]) @ kernel).clip(1e-100)
            strength = 1 / (common + own / normalized(wanted))
            found.append(found[-1] * (seen + strength) / (wanted + strength))
        return found[1:]


def normalized(odds: Array) -> Array:
    """Scale each row to sum to 1."""
    return odds / odds.sum(axis=1, keepdims=True)
