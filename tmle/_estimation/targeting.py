"""From nuisance predictions to the arms' means: targeting, weighting or plugging in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, check_choice
from tmle._design import Family

from .observations import Observations, Solution, arm_totals

_EDGE = 1e-9
# Below this score, a step that is fitted to few clusters would be stretched over a hundredfold in others.
_LEAST_FOR_COVARIATE = 0.01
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
    observations: Observations, weights: Array, initial: Array, propensity: Array, as_weights: bool = False
) -> Solution:
    """Target each arm's mean with its own clever covariate, H_a = 1(A = a) / g_a.

    That stretches the step most where the arm has the fewest clusters, and without limit for one arm's
    population or for a rate. It then goes into the weights instead, which solves the same equation. So it
    does `as_weights`.
    """
    family = observations.family
    inverse, offsets = observations.inverse(propensity), family.offset(initial, _EDGE)
    fitted = np.empty_like(initial)
    as_weights = as_weights or observations.population is not None or family.is_rate
    covariates = np.ones_like(inverse) if as_weights else inverse
    for arm, members in enumerate(observations.arms.T):
        rows = np.flatnonzero(members)
        covariate = covariates[..., rows, arm]
        counts = weights[..., rows] * (inverse[..., rows, arm] / covariate)
        step = fluctuation(observations.outcome[rows], offsets[..., rows, arm], covariate, counts, family)
        fitted[..., arm] = family.mean(offsets[..., arm] + step * covariates[..., arm])
    return Solution(observations.average(weights, fitted), fitted, observations.arms * inverse)


def _fluctuate_difference(
    observations: Observations, weights: Array, initial: Array, propensity: Array
) -> Solution:
    """Target the difference of two arms alone, with the single covariate A/g − (1 − A)/(1 − g)."""
    family = observations.family
    inverse, offsets = observations.inverse(propensity), family.offset(initial, _EDGE)
    signed, received = inverse * (1, -1), observations.received
    step = fluctuation(observations.outcome, received(offsets), received(signed), weights, family)
    fitted = family.mean(offsets + step[..., None] * signed)
    return Solution(observations.average(weights, fitted), fitted, observations.arms * inverse)


def _reweight(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average each arm's outcomes with inverse probability weights that sum to 1 (Hájek's estimator)."""
    clever = _normalized(observations, weights, propensity)
    means = arm_totals(weights * observations.outcome, clever) / arm_totals(weights, clever)
    return Solution(means, np.broadcast_to(means[..., None, :], clever.shape), clever)


def _plug_in(observations: Observations, weights: Array, initial: Array, propensity: Array) -> Solution:
    """Average the outcome regression's predictions as they are."""
    return Solution(
        observations.average(weights, initial), initial, _normalized(observations, weights, propensity)
    )


FLUCTUATIONS = {
    "arms": Update(f"{_TMLE} one clever covariate per arm", _fluctuate_arms),
    "difference": Update(f"{_TMLE} one clever covariate", _fluctuate_difference, ratios=False),
}
_WEIGHTED = Update(
    f"{_TMLE} each arm's clever covariate as a weight", partial(_fluctuate_arms, as_weights=True)
)
REWEIGHT = Update("comparing the arms' means{weighting}", _reweight)
PLUG_IN = Update("G-computation", _plug_in, targeted=False)


def find_fluctuation(name: str, arms: int) -> Update:
    """Return the targeting step of that name."""
    check_choice("fluctuation", name, list(FLUCTUATIONS))
    if name == "difference" and arms > 2:
        raise InputError(f"fluctuation='difference' is for two arms, and the study has {arms}. Use 'arms'.")
    return FLUCTUATIONS[name]


def suited_to_scores(update: Update, least: float) -> Update:
    """Move the clever covariates into the weights, if a fitted score may be as small as `least`."""
    return weighted(update) if least < _LEAST_FOR_COVARIATE else update


def weighted(update: Update) -> Update:
    """Move the arms' clever covariates into the weights. Any other update stays."""
    return _WEIGHTED if update is FLUCTUATIONS["arms"] else update


def _normalized(observations: Observations, weights: Array, propensity: Array) -> Array:
    clever = observations.arms * observations.inverse(propensity)
    return clever * (weights.sum(axis=-1, keepdims=True) / arm_totals(weights, clever))[..., None, :]


def fluctuation(outcome: Array, offset: Array, covariate: Array, weights: Array, family: Family) -> Array:
    """Fit ε in the regression of `outcome` on `covariate`, with `offset` and no intercept.

    Rows lie along the last axis, where ε has length 1. The score falls in ε, so Newton's method is kept
    inside a shrinking bracket. Where the score has no root, as in an arm without events, ε is infinite.
    """
    offset, covariate, outcome = (np.where(weights > 0, each, 0) for each in (offset, covariate, outcome))
    signed = (weights * covariate)[..., None, :]

    def total(values: Array) -> Array:
        return (signed @ values[..., None])[..., 0]

    observed = total(outcome)
    found = np.where(observed >= total(np.where(covariate > 0, family.upper, 0)), np.inf, np.nan)
    found[observed <= total(np.where(covariate < 0, family.upper, 0))] = -np.inf
    step, low, high = (np.full(found.shape, each) for each in (0.0, -np.inf, np.inf))
    for _ in range(200):
        mean = family.mean(offset + step * covariate)
        score = observed - total(mean)
        low, high = np.where(score > 0, step, low), np.where(score > 0, high, step)
        change = score / np.maximum(total(covariate * family.slope(mean)), 1e-300)
        settled = np.isnan(found) & ((np.abs(change) < 1e-8) | (high - low < 1e-13))
        np.copyto(found, np.minimum(np.maximum(step + change, low), high), where=settled)
        if not (going := np.isnan(found)).any():
            break
        further = step + np.copysign(np.minimum(np.abs(change), 1 + np.abs(step)), change)
        np.copyto(step, np.where((low < further) & (further < high), further, (low + high) / 2), where=going)
    return np.where(np.isnan(found), step, found)


def check_every_arm(observations: Observations, weights: Array) -> None:
    """Refuse a training fold that lacks an arm."""
    if not (weights @ observations.arms).all():
        raise InputError(
            "A fold holds every cluster of one arm. Use folds that spread each arm, or a number of folds."
        )
