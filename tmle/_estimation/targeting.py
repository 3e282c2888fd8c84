"""From nuisance predictions to the arms' means: targeting, weighting or plugging in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, check_choice
from tmle._design import Family

from .observations import Observations, Solution

_EDGE = 1e-9
_TMLE = (
    "targeted maximum likelihood estimation (TMLE-{model}; Balzer, Zheng, van der Laan and Petersen, 2019), "
    "with a {family} fluctuation at the {level} level and"
)


@dataclass(frozen=True)
class Update:
    """A last step. `solve` is fitted to the rows that have weight, and predicts for all rows.

    `method` names it in a report. `ratios` is false if only the difference is to be trusted. An update that
    is not `targeted` leaves the error of the outcome regression in its means.
    """

    method: str
    solve: Callable[[Observations, Array, Array, Array], Solution]
    ratios: bool = True
    targeted: bool = True


def _fluctuate_arms(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target each arm's mean with its own clever covariate, H_a = 1(A = a) / g_a.

    That stretches the step most where the arm has the fewest clusters, and without limit for one arm's
    population or for a rate. It then goes into the weights instead, which solves the same equation.
    """
    family = observations.family
    inverse, offsets = observations.inverse(propensity), family.offset(initial, _EDGE)
    fitted = np.empty_like(initial)
    covariates = inverse if observations.population is None and not family.is_rate else np.ones_like(inverse)
    for arm, members in enumerate(observations.arms.T):
        rows = np.flatnonzero(members * weights)
        covariate = covariates[rows, arm]
        counts = weights[rows] * (inverse[rows, arm] / covariate)
        step = fluctuation(observations.outcome[rows], offsets[rows, arm], covariate, counts, family)
        fitted[:, arm] = family.mean(offsets[:, arm] + step * covariates[:, arm])
    return Solution(observations.average(weights, fitted), fitted, observations.arms * inverse)


def _fluctuate_difference(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target the difference of two arms alone, with the single covariate A/g − (1 − A)/(1 − g)."""
    family = observations.family
    inverse, offsets = observations.inverse(propensity), family.offset(initial, _EDGE)
    signed, received = inverse * (1, -1), observations.received
    step = fluctuation(observations.outcome, received(offsets), received(signed), weights, family)
    fitted = family.mean(offsets + step * signed)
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
    "arms": Update(f"{_TMLE} one clever covariate per arm", _fluctuate_arms),
    "difference": Update(f"{_TMLE} one clever covariate", _fluctuate_difference, ratios=False),
}
REWEIGHT = Update("comparing the arms' means{weighting}", _reweight)
PLUG_IN = Update("G-computation", _plug_in, targeted=False)


def find_fluctuation(name: str, arms: int) -> Update:
    """Return the targeting step of that name."""
    check_choice("fluctuation", name, list(FLUCTUATIONS))
    if name == "difference" and arms > 2:
        raise InputError(f"fluctuation='difference' is for two arms, and the study has {arms}. Use 'arms'.")
    return FLUCTUATIONS[name]


def _normalized(observations: Observations, weights: Array, propensity: Array) -> Array:
    clever = observations.arms * observations.inverse(propensity)
    return clever * weights.sum() / (weights @ clever)


def fluctuation(outcome: Array, offset: Array, covariate: Array, weights: Array, family: Family) -> float:
    """Fit ε in the regression of `outcome` on `covariate`, with `offset` and no intercept.

    The score falls in ε, so Newton's method is kept inside a shrinking bracket. Where the score has
    no root, as in an arm without events, ε is infinite.
    """
    offset, covariate, outcome, weights = (
        each[weights > 0] for each in (offset, covariate, outcome, weights)
    )
    signed = weights * covariate
    observed = signed @ outcome
    if observed <= signed @ np.where(covariate < 0, family.upper, 0):
        return -np.inf
    if observed >= signed @ np.where(covariate > 0, family.upper, 0):
        return np.inf
    step, low, high = 0.0, -np.inf, np.inf
    for _ in range(200):
        mean = family.mean(offset + step * covariate)
        score = observed - signed @ mean
        low, high = (step, high) if score > 0 else (low, step)
        change = score / max(signed @ (covariate * family.slope(mean)), 1e-300)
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
