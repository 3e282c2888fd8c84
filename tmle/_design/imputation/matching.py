"""Predictive mean matching (Little, 1988): a blank takes the value of a donor that is predicted alike.

Several functions of the variable are predicted, and matched by their Mahalanobis distance, so that one
method serves numbers of any shape and categories.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from superlearner_h._data import Array, sum_by

_NEIGHBORS = 5
# A class with fewer donors borrows those of the others. Copies of a few values would give its arm away.
_FEWEST_DONORS = 100
# The directions in which donors are matched. More would make the nearest ones remote.
_DIRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Matching:
    """One variable's imputation model. Each array has an entry for each of the variable's own units.

    Attributes:
        targets: The functions of the variable that are predicted. Only the `seen` units' are read.
        predictors: The first `n_free` columns are fitted without a penalty.
        weights: What each counts in the regression.
        frequencies: What each counts as a donor.
        classes: A donor comes from the same class.
        groupings: Groups of units, from coarse to fine, which get random intercepts.
        independent: The independent unit of each.
    """

    targets: Array
    seen: Array
    predictors: Array
    n_free: int
    weights: Array
    frequencies: Array
    classes: Array
    groupings: Sequence[Array]
    independent: Array

    def donors(self, random: np.random.Generator) -> Array:
        """Draw a donor for each unit. One that was seen is its own."""
        points = self._points(random)
        found = np.arange(len(self.seen))
        for label in np.unique(self.classes[~self.seen]):
            members = self.classes == label
            pool = np.flatnonzero(self.seen & members)
            if len(pool) < _FEWEST_DONORS:
                pool = np.flatnonzero(self.seen)
            # The approximate Bayesian bootstrap (Rubin and Schenker, 1986) allows for the pool's own chance.
            pool = random.choice(pool, len(pool), p=self.frequencies[pool] / self.frequencies[pool].sum())
            blanks = np.flatnonzero(~self.seen & members)
            found[blanks] = pool[_near(points[pool], points[blanks], random)]
        return found

    def _points(self, random: np.random.Generator) -> Array:
        """Return units × directions: a draw of each unit's predicted targets, in residual deviations."""
        predicted = self._regression(random)
        residuals = (self.targets - predicted)[self.seen]
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        # The targets have a spread near 1. A direction in which they hardly vary is one that they repeat.
        whitening = axes / np.sqrt(np.maximum(variances, 1e-3))
        points, residuals = predicted @ whitening, residuals @ whitening
        for groups in self.groupings:
            intercepts = _random_intercepts(residuals, groups[self.seen], groups.max() + 1, random)
            points += intercepts[groups]
            residuals -= intercepts[groups[self.seen]]
        points = (points - points.mean(axis=0)) / np.maximum(residuals.std(axis=0), 1e-3)
        return points @ np.linalg.eigh(points.T @ points).eigenvectors[:, -_DIRECTIONS:]

    def _regression(self, random: np.random.Generator) -> Array:
        """Fit a ridge regression to a Bayesian bootstrap of the independent units, and predict each unit.

        The penalty's prior lets all the penalized columns explain about as much as is left unexplained.
        """
        draws = random.exponential(size=self.independent.max() + 1)[self.independent]
        weights = (self.weights * draws)[self.seen]
        roots = np.sqrt(weights / weights.mean())[:, None]
        rows = self.predictors[self.seen] * roots
        penalties = np.full(rows.shape[1], float(rows.shape[1] - self.n_free))
        penalties[: self.n_free] = 1e-3
        slopes = np.linalg.solve(
            rows.T @ rows + np.diag(penalties), rows.T @ (self.targets[self.seen] * roots)
        )
        return self.predictors @ slopes


def _random_intercepts(residuals: Array, groups: Array, count: int, random: np.random.Generator) -> Array:
    """Draw groups × columns from their normal posterior, with variances from a one-way ANOVA."""
    sizes = np.bincount(groups, minlength=count)[:, None]
    present, total = np.count_nonzero(sizes), len(groups)
    if not 1 < present < total:
        return np.zeros((count, residuals.shape[1]))
    means = sum_by(groups, residuals, count) / np.maximum(sizes, 1)
    within = np.maximum(((residuals - means[groups]) ** 2).sum(axis=0) / (total - present), 1e-12)
    between = np.maximum((sizes * means**2).sum(axis=0) - present * within, 0) / total
    reliability = sizes * between / (sizes * between + within)
    return random.normal(reliability * means, np.sqrt((1 - reliability) * between))


def _near(donors: Array, blanks: Array, random: np.random.Generator) -> Array:
    """Pick one of the nearest donors for each blank. A little noise breaks ties."""
    donors = donors + random.normal(0, 1e-6, donors.shape)
    blanks = blanks + random.normal(0, 1e-6, blanks.shape)
    count = min(_NEIGHBORS, len(donors))
    nearest = KDTree(donors).query(blanks, list(range(1, count + 1)))[1]
    return nearest[np.arange(len(blanks)), random.integers(count, size=len(blanks))]
