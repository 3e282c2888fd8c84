"""What targeting takes and gives.

Arrays with a column per arm hold the control last. They are column-major, which makes arithmetic on them
several times faster. To target many training folds at once, weights and predictions get a first axis of
folds, and so does their solution.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from superlearner_h._data import Array, Clusters, sum_by
from tmle._design import Family, Strata, group_means


def against_control(by_arm: Array) -> Array:
    """Take the control's value off each other arm's, along the last axis."""
    return by_arm[..., :-1] - by_arm[..., -1:]


def arm_totals(weights: Array, by_arm: Array) -> Array:
    """Add up the weighted rows of each arm's column."""
    return (weights[..., None, :] @ by_arm)[..., 0, :]


@dataclass(frozen=True, eq=False)
class Observations:
    """What is targeted: the assignment units under model I, and their rows under model II.

    `score` is their design score, if it varies. `population` is the arm among which the effect is wanted.
    `units` and `strata` go by assignment unit.
    """

    exposure: Array
    n_arms: int
    outcome: Array
    family: Family
    assignments: Clusters
    units: Array
    score: Array | None
    strata: Strata | None
    population: int | None

    @cached_property
    def arms(self) -> Array:
        """Indicators of the arms."""
        return (self.exposure == np.arange(self.n_arms)[:, None]).T * 1.0

    @cached_property
    def members(self) -> Array:
        """Each row's indicator of the population, over that population's share."""
        if self.population is None:
            return np.ones(len(self.exposure))
        return self.arms[:, self.population] / self._population_share

    @cached_property
    def _population_share(self) -> float:
        return float(np.average(self.exposure == self.population, weights=self.assignments.weights))

    def inverse(self, propensity: Array) -> Array:
        """Return the inverse-probability weights, which make each arm resemble the population."""
        if self.population is None:
            return 1 / propensity
        return propensity[..., [self.population]] / (propensity * self._population_share)

    def average(self, weights: Array, by_arm: Array) -> Array:
        """Average over the population."""
        weights = weights if self.population is None else weights * self.members
        return arm_totals(weights, by_arm) / weights.sum(axis=-1, keepdims=True)

    def received(self, by_arm: Array) -> Array:
        """Pick each row's value under the exposure that it received."""
        return by_arm[..., np.arange(len(self.exposure)), self.exposure]

    def residuals(self, fitted: Array) -> Array:
        """Subtract the prediction under the exposure received."""
        return self.outcome - self.received(fitted)

    def imbalance(self, shares: Array, counts: Array) -> Array:
        """Return assignment units × arms: 1(A = a) / π_a − 1, for the `shares` π, normalized by `counts`.

        Under the design score, that sums to zero in each stratum of a whole study.
        """
        firsts = self.assignments.starts
        in_arm, in_population = self.arms[firsts] * self.inverse(shares), self.members[firsts, None]
        return (in_arm / (counts @ in_arm) - in_population / (counts @ in_population)) * counts.sum()

    def to_units(self, terms: Array) -> Array:
        """Weigh the assignment units' terms of an influence curve, and sum them by independent unit."""
        totals = self.assignments.totals
        weighted = terms * (totals * (self.units.max() + 1) / totals.sum())[:, None]
        return sum_by(self.units, weighted)


@dataclass(frozen=True, eq=False)
class Solution:
    """The arms' means (ψ), the final predictions under each arm (Q̄*) and the clever covariates (H).

    `levels` is the part of each assignment unit's residual that its stratum shares, and `corrections` is the
    stratification correction to its influence curve.
    """

    means: Array
    fitted: Array
    clever: Array
    levels: Array | float = 0.0
    corrections: Array | float = 0.0

    def influence(self, observations: Observations, sample_effect: bool) -> Array:
        """Return each assignment unit's influence curve for the means, before weighting."""
        terms = self.clever * observations.residuals(self.fitted)[:, None]
        if not sample_effect:
            terms += observations.members[:, None] * (self.fitted - self.means)
        return observations.assignments.mean(terms) - self.corrections

    def net_residuals(self, observations: Observations) -> Array:
        """Return each assignment unit's mean residual, net of its stratum's level."""
        return observations.assignments.mean(observations.residuals(self.fitted)) - self.levels

    def stratified(self, observations: Observations, weights: Array, fitted: Array | None) -> "Solution":
        """Apply the stratification correction: augment the estimate with each stratum's mean residual.

        That leaves a whole study's means as they are. In a fold or a resample, it removes the chance
        imbalance that the design would not have allowed, less what a refitted propensity score, `fitted`, has
        removed.
        """
        if (strata := observations.strata) is None:
            return self
        if weights.ndim > 1:
            solutions = map(Solution, self.means, self.fitted, self.clever)
            scores = [None] * len(weights) if fitted is None else fitted
            found = map(Solution.stratified, solutions, repeat(observations), weights, scores)
            return Solution(*map(np.array, zip(*(vars(each).values() for each in found), strict=True)))
        assignments, codes, shares = observations.assignments, strata.codes, strata.shares
        totals, arms = assignments.sum(weights), observations.arms[assignments.starts]
        counts = strata.counts * (totals > 0)
        if fitted is not None and strata.fitted is not None:
            now, then = assignments.mean(fitted), strata.fitted
            shares = shares * group_means(codes, now, strata.counts) / group_means(codes, then, strata.counts)
        odds = (totals > 0) * np.maximum(1 / (strata.shares * arms).sum(axis=1) - 1, 0)
        odds /= np.maximum(sum_by(codes, odds * counts), 1e-300)[codes]
        levels = sum_by(codes, odds * assignments.sum(weights * observations.residuals(self.fitted)))
        # Moving an arm's mean moves its residuals, and so the levels: solve for both.
        slopes = sum_by(codes, arms * (odds * totals)[:, None])
        imbalance = observations.imbalance(shares, counts)
        excess = sum_by(codes, imbalance * counts[:, None]).T / weights.sum()
        shift = np.linalg.lstsq(excess @ slopes - np.eye(len(excess)), excess @ levels, rcond=1e-9)[0]
        levels = (levels - slopes @ shift)[codes] * strata.counts / assignments.totals
        corrections = imbalance * levels[:, None]
        return Solution(self.means + shift, self.fitted + shift, self.clever, levels, corrections)
