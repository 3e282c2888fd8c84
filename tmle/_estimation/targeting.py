"""From nuisance predictions to the arms' means: targeting, weighting or plugging in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import expit, logit
from superlearner_h._support import InputError, check_choice

from .observations import Observations, Solution

_EDGE = 1e-9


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
    """Target each arm's mean with its own clever covariate.

    For one arm's population that is odds, which would stretch the step most where the other arm has the
    fewest clusters. It then goes into the weights instead, which solves the same equation.
    """
    inverse, offsets = observations.inverse(propensity), _offsets(initial)
    fitted = np.empty_like(initial)
    covariates = inverse if observations.population is None else np.ones_like(inverse)
    for arm, members in enumerate(observations.arms.T):
        rows = np.flatnonzero(members * weights)
        covariate = covariates[rows, arm]
        counts = weights[rows] * (inverse[rows, arm] / covariate)
        step = fluctuation(observations.outcome[rows], offsets[rows, arm], covariate, counts)
        fitted[:, arm] = expit(offsets[:, arm] + step * covariates[:, arm])
    return Solution(observations.average(weights, fitted), fitted, observations.arms * inverse)


def _fluctuate_difference(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target the difference of two arms alone, with the single covariate A/g − (1 − A)/(1 − g)."""
    inverse, offsets = observations.inverse(propensity), _offsets(initial)
    signed, received = inverse * (1, -1), observations.received
    step = fluctuation(observations.outcome, received(offsets), received(signed), weights)
    fitted = expit(offsets + step * signed)
    return Solution(observations.average(weights, fitted), fitted, observations.arms * inverse)


def _reweight(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average each arm's outcomes with inverse probability weights that sum to 1 (Hájek's estimator)."""
    clever = _normalized(observations, weights, propensity)
    means = (weights * observations.outcome) @ clever / (weights @ clever)
    return Solution(means, np.broadcast_to(means, clever.shape), clever)


def _plug_in(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average the outcome regression's predictions as they are."""
    return Solution(
        observations.average(weights, initial), initial, _normalized(observations, weights, propensity)
    )


FLUCTUATIONS = {
    "arms": Update("arms", _fluctuate_arms),
    "difference": Update("difference", _fluctuate_difference, ratios=False),
}
REWEIGHT = Update("reweight", _reweight)
PLUG_IN = Update("plug-in", _plug_in, targeted=False)


def find_fluctuation(name: str, arms: int) -> Update:
    """Return the targeting step of that name."""
    check_choice("fluctuation", name, list(FLUCTUATIONS))
    if name == "difference" and arms > 2:
        raise InputError(f"fluctuation='difference' is for two arms, and the study has {arms}. Use 'arms'.")
    return FLUCTUATIONS[name]


def _normalized(observations: Observations, weights: Array, propensity: Array) -> Array:
    clever = observations.arms * observations.inverse(propensity)
    return clever * weights.sum() / (weights @ clever)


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


def check_every_arm(observations: Observations, weights: Array) -> None:
    """Refuse a training fold that lacks an arm."""
    if not (weights @ observations.arms).all():
        raise InputError(
            "A fold holds every cluster of one arm. Use folds that spread each arm, or a number of folds."
        )
