"""What targeting takes and gives.

Arrays with a column per arm hold the control last. They are column-major, which makes arithmetic on them
several times faster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clusters, sum_by
from tmle._design import Family, Strata


def against_control(by_arm: Array) -> Array:
    """Take the control's value off each other arm's, along the last axis."""
    return by_arm[..., :-1] - by_arm[..., -1:]


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows at which targeting happens: clusters under model I, individuals under model II.

    `score` is their design score, if it varies. `population` is the arm among which the effect is wanted.
    """

    exposure: Array
    n_arms: int
    outcome: Array
    family: Family
    clusters: Clusters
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
        return float(np.average(self.exposure == self.population, weights=self.clusters.weights))

    def inverse(self, propensity: Array) -> Array:
        """Return the weights that make each arm resemble the population."""
        if self.population is None:
            return 1 / propensity
        return propensity[:, [self.population]] / (propensity * self._population_share)

    def average(self, weights: Array, by_arm: Array) -> Array:
        """Average over the population."""
        weights = weights if self.population is None else weights * self.members
        return weights @ by_arm / weights.sum()

    def received(self, by_arm: Array) -> Array:
        """Pick each row's value under the exposure that it received."""
        return by_arm[np.arange(len(by_arm)), self.exposure]

    def residuals(self, fitted: Array) -> Array:
        """Subtract the prediction under the exposure received."""
        return self.outcome - self.received(fitted)

    def imbalance(self, present: Array) -> Array:
        """Return clusters × arms: what each counts in an arm of those `present`, less that in the population.

        Under the design score, that sums to zero in each stratum of a whole study.
        """
        assert self.strata is not None
        firsts = self.clusters.starts
        in_arm, in_population = (
            self.arms[firsts] * self.inverse(self.strata.shares),
            self.members[firsts, None],
        )
        return in_arm / in_arm[present].mean(axis=0) - in_population / in_population[present].mean()

    def to_units(self, by_cluster: Array) -> Array:
        """Weigh clusters' terms of an influence curve, and add them up within blocks."""
        totals = self.clusters.totals
        weighted = by_cluster * (totals * (self.units.max() + 1) / totals.sum())[:, None]
        return sum_by(self.units, weighted)


@dataclass(frozen=True, eq=False)
class Solution:
    """The arms' means (ψ), the final predictions under each arm (Q̄*) and the clever covariates (H).

    `levels` is the part of each cluster's residual that its stratum shares, and `credits` what that takes off
    its influence curve.
    """

    means: Array
    fitted: Array
    clever: Array
    levels: Array | float = 0.0
    credits: Array | float = 0.0

    def influence(self, observations: Observations, sample_effect: bool) -> Array:
        """Return each cluster's influence curve for the means, before weighting."""
        terms = self.clever * observations.residuals(self.fitted)[:, None]
        if not sample_effect:
            terms += observations.members[:, None] * (self.fitted - self.means)
        return observations.clusters.mean(terms) - self.credits

    def cluster_residuals(self, observations: Observations) -> Array:
        """Return what neither the fit nor the strata explain."""
        return observations.clusters.mean(observations.residuals(self.fitted)) - self.levels

    def stratified(self, observations: Observations, weights: Array) -> "Solution":
        """Add the strata's levels, as if they were part of Q̄.

        That leaves a whole study's means as they are. In a fold or a resample, it takes off the chance
        imbalance that the design would not have allowed, so every variance takes credit for the strata.
        """
        if (strata := observations.strata) is None:
            return self
        clusters = observations.clusters
        present, arms = clusters.sum(weights) > 0, observations.arms[clusters.starts]
        says = present * (1 / (strata.shares * arms).sum(axis=1) - 1)
        says /= np.maximum(sum_by(strata.codes, says), 1e-300)[strata.codes]
        levels = sum_by(strata.codes, says * clusters.sum(weights * observations.residuals(self.fitted)))
        # Moving an arm's mean moves its residuals, and so the levels: solve for both.
        slopes = sum_by(strata.codes, arms * (says * clusters.sum(weights))[:, None])
        imbalance = observations.imbalance(present)
        excess = sum_by(strata.codes, imbalance * present[:, None]).T / weights.sum()
        shift = np.linalg.lstsq(excess @ slopes - np.eye(len(excess)), excess @ levels, rcond=1e-9)[0]
        levels = (levels - slopes @ shift)[strata.codes] / clusters.totals
        return Solution(
            self.means + shift, self.fitted + shift, self.clever, levels, imbalance * levels[:, None]
        )
