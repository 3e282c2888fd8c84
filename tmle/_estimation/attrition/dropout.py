"""What a group's dropout says of its outcomes, which matters where it kept one person or none.

This is a shared-parameter model for cluster-specific nonignorable dropout, fitted in two steps. Each group
has a normal random intercept in the log-odds of an outcome, unless it was lost as a whole. The outcome's own
level is then linear in that intercept's posterior mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

from superlearner_h._data import Array, expit, logit
from tmle._design import Family

_NODES = np.linspace(-4, 4, 33)
_LOG_MASSES = -(_NODES**2) / 2 - logsumexp(-(_NODES**2) / 2)
# The intercept, the slope in the covariates' log-odds, and the random intercept's standard deviation. That
# is kept from 0, where the posterior means would vanish and leave their coefficient undefined.
_STAYING_START = [0.0, 1.0, 1.0]
_STAYING_BOUNDS = [(-12, 12), (0, 3), (0.25, 3)]
# The intercept and the slope of the log-odds that a group is not lost as a whole.
_REACHED_START = [1.0, 0.5]
_REACHED_BOUNDS = [(-6, 12), (0, 1.5)]
# The gain in log-likelihood that shows that groups were lost as a whole: Akaike's, for their share.
_WHOLE_LOSS_GAIN = 1.0
# A slope needs so many groups that lost some of their people, and as many that kept two.
_LEAST_GROUPS = 5
_NEWTON_STEPS = 6


@dataclass(frozen=True, eq=False)
class GroupDropout:
    """By row: its group's `level`, the standardized random intercept, and its chance of being `reached`."""

    level: Array
    reached: Array


@dataclass(frozen=True, eq=False)
class Trend:
    """The outcome's `slopes`, on the scale of its link, in the `levels` of groupings: rows × groupings.

    `influence` has the same shape. It is how far each row moves each slope, and sums to zero.
    """

    levels: Array
    slopes: Array
    influence: Array


def group_dropout(groups: Array, seen: Array, chance: Array, frequencies: Array) -> GroupDropout:
    """Fit a zero-inflated logistic-normal model to each group's number of outcomes, by quadrature.

    The arrays go by row. `chance` is that of an outcome given the covariates. The rows of group 0 are each
    alone. They stay out of the fit, which gives them the level of a group of one.
    """
    level, reached = np.zeros(len(groups)), np.ones(len(groups))
    grouped = groups > 0
    codes = np.unique(groups[grouped], return_inverse=True)[1]
    sizes = np.bincount(codes, frequencies[grouped])
    stayed = np.bincount(codes, (frequencies * seen)[grouped])
    log_odds = logit((np.bincount(codes, (frequencies * chance)[grouped]) / sizes).clip(0.01, 0.99))
    # Groups that are alike are fitted as one.
    patterns, pattern_of, counts = np.unique(
        [sizes, stayed, log_odds.round(1)], axis=1, return_inverse=True, return_counts=True
    )

    def deviance(parameters: Array) -> float:
        return -float(counts @ _posterior(parameters, *patterns)[0]) / counts.sum()

    fit = minimize(deviance, _STAYING_START, bounds=_STAYING_BOUNDS)
    if not stayed.all():
        inflated = minimize(
            deviance, _STAYING_START + _REACHED_START, bounds=_STAYING_BOUNDS + _REACHED_BOUNDS
        )
        if (fit.fun - inflated.fun) * counts.sum() > _WHOLE_LOSS_GAIN:
            fit = inflated
    _, levels, chances = _posterior(fit.x, *patterns)
    rows = pattern_of.ravel()[codes]
    level[grouped] = levels[rows]
    reached[grouped] = chances[rows]
    lone_odds = logit(chance[~grouped].clip(0.01, 0.99))
    level[~grouped] = _posterior(fit.x, np.ones(len(lone_odds)), seen[~grouped], lone_odds)[1]
    return GroupDropout(level, reached)


def _posterior(parameters: Array, sizes: Array, stayed: Array, log_odds: Array) -> tuple[Array, Array, Array]:
    """Return each group's log-likelihood, its posterior mean level, and its prior chance of being reached."""
    intercept, slope, spread, *inflation = parameters
    linear = (intercept + slope * log_odds)[:, None] + spread * _NODES
    joint = _LOG_MASSES + sizes[:, None] * log_expit(linear) - (sizes - stayed)[:, None] * linear
    peak = joint.max(axis=1)
    masses = np.exp(joint - peak[:, None])
    likelihood = peak + np.log(masses.sum(axis=1))
    level = masses @ _NODES / masses.sum(axis=1)
    if not inflation:
        return likelihood, level, np.ones(len(sizes))
    reach = inflation[0] + inflation[1] * log_odds
    if_reached = log_expit(reach) + likelihood
    likelihood = np.where(stayed > 0, if_reached, np.logaddexp(if_reached, log_expit(-reach)))
    return likelihood, level * np.exp(if_reached - likelihood), expit(reach)


def shows_trend(groups: Array, seen: Array, frequencies: Array) -> bool:
    """Tell whether enough groups differ in their dropout to give a slope."""
    sizes = np.bincount(groups, frequencies)[1:]
    stayed = np.bincount(groups, frequencies * seen)[1:]
    return bool(min(np.sum((stayed > 0) & (stayed < sizes)), np.sum(stayed > 1)) >= _LEAST_GROUPS)


def others_stayed(groups: Array, seen: Array, chance: Array, frequencies: Array, weights: Array) -> Array:
    """Return how far the share of a row's fellows with an outcome exceeds what the covariates predict.

    It is centered, by the `weights`, among the rows that have fellows. Lone rows then do not move a slope.
    """
    surprise = seen - chance
    fellows = np.maximum(np.bincount(groups, frequencies)[groups] - 1, 1)
    excess = (np.bincount(groups, frequencies * surprise)[groups] - surprise) / fellows
    grouped = groups > 0
    return grouped * (excess - np.average(excess, weights=weights * grouped))


def fit_trend(
    levels: Array, instruments: Array, outcome: Array, offset: Array, weights: Array, family: Family
) -> Trend:
    """Regress the outcome on the `levels` by instrumental variables, with an `offset` and an intercept.

    A level counts the row's own Δ, and its instrument only the fellows'. With `weights` that include Δ/π,
    the slopes then tend to zero under dropout by covariates alone, if either m or π is right.
    """
    if not levels.size:
        return Trend(levels, np.zeros(0), levels)
    ones = np.ones(len(outcome))
    columns, instruments = np.column_stack([ones, levels]), np.column_stack([ones, instruments])
    coefficients = np.zeros(columns.shape[1])
    means = family.mean(offset)
    # Levels have a standard deviation of 1, so no slope can exceed that of the residuals.
    spread = np.sqrt(np.cov(outcome - means, aweights=weights, ddof=0))
    limit = spread / max(np.average(family.slope(means), weights=weights), 1e-12)
    for _ in range(_NEWTON_STEPS):
        means = family.mean(offset + columns @ coefficients)
        jacobian = (instruments * (weights * family.slope(means))[:, None]).T @ columns
        influence = (instruments * (weights * (outcome - means))[:, None]) @ np.linalg.pinv(jacobian, 1e-8).T
        coefficients += influence.sum(axis=0).clip(-1, 1)
        coefficients[1:] = coefficients[1:].clip(-limit, limit)
    influence -= np.outer(weights / weights.sum(), influence.sum(axis=0))
    # Where an instrument is weak, its slope is shrunk toward zero, under a normal prior as wide as the limit.
    kept = limit**2 / np.maximum(limit**2 + np.sum(influence[:, 1:] ** 2, axis=0), 1e-300)
    return Trend(levels, kept * coefficients[1:], kept * influence[:, 1:])
