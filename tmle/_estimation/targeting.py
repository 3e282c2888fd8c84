"""From nuisance predictions to the two means: targeting, weighting or plugging in.

Arrays with two columns, and pairs of means, hold the treated arm first. They are column-major,
which makes arithmetic on them several times faster.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clusters, sum_by
from superlearner_h._ensemble import expit, logit
from superlearner_h._support import InputError, check_choice

_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows at which targeting happens: clusters under model I, individuals under model II.

    `score` is their design score, if it varies.
    """

    exposure: Array
    outcome: Array
    clusters: Clusters
    units: Array
    score: Array | None

    @cached_property
    def arms(self) -> Array:
        """Indicators of the two arms."""
        return np.array([self.exposure, 1 - self.exposure]).T

    def received(self, by_arm: Array) -> Array:
        """Pick each row's value under the exposure that it received."""
        return np.where(self.exposure == 1, by_arm[:, 0], by_arm[:, 1])

    def residuals(self, fitted: Array) -> Array:
        """Subtract the prediction under the exposure received."""
        return self.outcome - self.received(fitted)

    def to_units(self, by_cluster: Array) -> Array:
        """Weigh clusters' terms of an influence curve, and add them up within blocks."""
        totals = self.clusters.totals
        weighted = by_cluster * (totals * (self.units.max() + 1) / totals.sum())[:, None]
        return sum_by(self.units, weighted)


@dataclass(frozen=True, eq=False)
class Solution:
    """The two means (ψ), the final predictions under each arm (Q̄*) and the clever covariates (H)."""

    means: Array
    fitted: Array
    clever: Array

    def influence(self, observations: Observations, sample_effect: bool) -> Array:
        """Return each cluster's influence curve for the two means, before weighting."""
        terms = self.clever * observations.residuals(self.fitted)[:, None]
        return observations.clusters.mean(terms if sample_effect else terms + self.fitted - self.means)


@dataclass(frozen=True)
class Update:
    """A last step. `solve` is fitted to the rows that have weight, and predicts for all rows.

    `ratios` is false if only the difference is to be trusted. An update that is not `targeted` leaves
    the error of the outcome regression in its means.
    """

    name: str
    solve: Callable[[Observations, Array, Array, Array], Solution]
    ratios: bool = True
    targeted: bool = True


def _fluctuate_arms(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target each arm's mean with its own clever covariate."""
    inverse, offsets = _inverse(propensity), _offsets(initial)
    fitted = np.empty_like(initial)
    for arm, members in enumerate(observations.arms.T):
        rows = np.flatnonzero(members * weights)
        step = fluctuation(observations.outcome[rows], offsets[rows, arm], inverse[rows, arm], weights[rows])
        fitted[:, arm] = expit(offsets[:, arm] + step * inverse[:, arm])
    return Solution(weights @ fitted / weights.sum(), fitted, observations.arms * inverse)


def _fluctuate_difference(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target the difference alone, with the single covariate A/g − (1 − A)/(1 − g)."""
    inverse, offsets = _inverse(propensity), _offsets(initial)
    signed, received = inverse * (1, -1), observations.received
    step = fluctuation(observations.outcome, received(offsets), received(signed), weights)
    fitted = expit(offsets + step * signed)
    return Solution(weights @ fitted / weights.sum(), fitted, observations.arms * inverse)


def _reweight(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average each arm's outcomes with inverse probability weights that sum to 1 (Hájek's estimator)."""
    clever = _normalized(observations, weights, propensity)
    means = (weights * observations.outcome) @ clever / (weights @ clever)
    return Solution(means, np.broadcast_to(means, clever.shape), clever)


def _plug_in(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average the outcome regression's predictions as they are."""
    return Solution(
        weights @ initial / weights.sum(), initial, _normalized(observations, weights, propensity)
    )


FLUCTUATIONS = {
    "arms": Update("arms", _fluctuate_arms),
    "difference": Update("difference", _fluctuate_difference, ratios=False),
}
REWEIGHT = Update("reweight", _reweight)
PLUG_IN = Update("plug-in", _plug_in, targeted=False)


def find_fluctuation(name: str) -> Update:
    """Return the targeting step of that name."""
    check_choice("fluctuation", name, list(FLUCTUATIONS))
    return FLUCTUATIONS[name]


def _normalized(observations: Observations, weights: Array, propensity: Array) -> Array:
    clever = observations.arms * _inverse(propensity)
    return clever * weights.sum() / (weights @ clever)


def _inverse(propensity: Array) -> Array:
    return 1 / np.array([propensity, 1 - propensity]).T


def _offsets(initial: Array) -> Array:
    return logit(initial.clip(_EDGE, 1 - _EDGE))


def fluctuation(outcome: Array, offset: Array, covariate: Array, weights: Array) -> float:
    """Fit ε in the logistic regression of `outcome` on `covariate`, with `offset` and no intercept.

    The score falls in ε, so Newton's method is kept inside a shrinking bracket. Where the score has
    no root, as in an arm without events, ε is infinite.
    """
    pull = weights * covariate
    observed = pull @ outcome
    if observed <= pull @ (covariate < 0):
        return -np.inf
    if observed >= pull @ (covariate > 0):
        return np.inf
    step, low, high = 0.0, -np.inf, np.inf
    for _ in range(200):
        mean = expit(offset + step * covariate)
        score = observed - pull @ mean
        low, high = (step, high) if score > 0 else (low, step)
        change = score / max(pull @ (covariate * mean * (1 - mean)), 1e-300)
        if abs(change) < 1e-8 or high - low < 1e-13:
            return float(min(max(step + change, low), high))
        step += min(max(change, -1 - abs(step)), 1 + abs(step))
        if not low < step < high:
            step = (low + high) / 2
    return float(step)


def check_both_arms(observations: Observations, weights: Array) -> None:
    """Refuse a training fold that lacks an arm."""
    if not (weights @ observations.arms).all():
        raise InputError(
            "A fold holds every cluster of one arm. Use folds that spread each arm, or a number of folds."
        )
