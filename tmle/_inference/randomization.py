"""The randomization test of a constant effect, and the interval that inverts it.

Under the effect τ, a cluster's residual is `at_zero` − τ × `slope`. An allocation's difference is then linear
in τ, and its variance quadratic, so five numbers give its studentized statistic at every τ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._support import InputError
from tmle._design import StudyData
from tmle._estimation import BlindFit

from .allocations import Allocations

_TIE = 1e-9
# The interval's limits are sought out to this many standard errors.
_REACH = np.geomspace(0.01, 1000, 60)


@dataclass(frozen=True, eq=False)
class Randomized:
    """The test's findings, on the scale of [0, 1]. `least_p` is the p-value of an enormous effect."""

    p_value: float
    estimate: float
    limits: tuple[float, float]
    least_p: float
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Statistic:
    """The weighted difference of the arms' residuals, over Welch's standard error."""

    weights: Array
    residuals: Array

    @classmethod
    def of(cls, data: StudyData, blocks: Array, weights: Array, at_zero: Array, slope: Array) -> "_Statistic":
        """Center in blocks, which no allocation changes, and weight each arm by the inverse design score."""
        both = np.column_stack([at_zero, slope])
        means = sum_by(blocks, weights[:, None] * both) / np.maximum(sum_by(blocks, weights), 1e-300)[:, None]
        score = np.full((len(weights), 2), 0.5) if data.score is None else data.score
        return cls(weights / score.T, both - means[blocks])

    def moments(self, allocations: Array) -> Array:
        """Return 5 × allocations: the two columns' differences, and their variances and covariance."""
        treated, control = (
            self._arm(members.astype(float), weights)
            for members, weights in zip((allocations, ~allocations), self.weights, strict=True)
        )
        return np.vstack([treated[:2] - control[:2], treated[2:] + control[2:]])

    def _arm(self, members: Array, weights: Array) -> Array:
        (u, v), squares = self.residuals.T, weights**2
        terms = [
            weights,
            weights * u,
            weights * v,
            *(squares * each for each in (1, u, v, u * u, u * v, v * v)),
        ]
        total, sum_u, sum_v, mass, heavy_u, heavy_v, uu, uv, vv = np.array(terms) @ members.T
        mean_u, mean_v = np.array([sum_u, sum_v]) / np.maximum(total, 1e-300)
        spread = [
            uu - 2 * mean_u * heavy_u + mass * mean_u**2,
            uv - mean_u * heavy_v - mean_v * heavy_u + mass * mean_u * mean_v,
            vv - 2 * mean_v * heavy_v + mass * mean_v**2,
        ]
        pairs = total**2 - mass  # an arm with one cluster that counts has no variance
        return np.vstack([mean_u, mean_v, np.array(spread) / np.where(pairs > 1e-12 * mass, pairs, np.inf)])


def _studentized(moments: Array, effect: float) -> Array:
    first, second, uu, uv, vv = moments
    # Below this floor a variance is rounding error, which would break the ties between mirror allocations.
    floor = 1e-13 * (1e-6 + effect**2)
    return (first - effect * second) / np.sqrt(np.maximum(uu - 2 * effect * uv + effect**2 * vv, floor))


def randomize(
    data: StudyData,
    blocks: Array,
    fit: BlindFit,
    allocations: Allocations,
    confidence: float,
    alternative: str,
) -> Randomized:
    """Test that there is no effect, and find the constant effects that a two-sided test retains."""
    observed = data.exposure[None] == 0
    statistic, warnings = _statistic(data, blocks, fit, observed)
    own = statistic.moments(observed)
    others = np.hstack([statistic.moments(batch) for batch in allocations.batches])
    added = 0 if allocations.exact else 1  # random draws are joined by the allocation that was made

    def p_value(effect: float, side: str = "two-sided") -> float:
        tails: dict[str, Callable[[Array], Array]] = {
            "two-sided": np.abs,
            "greater": np.positive,
            "less": np.negative,
        }
        (seen,), rest = (tails[side](_studentized(each, effect)) for each in (own, others))
        return float(np.count_nonzero(rest >= seen - _TIE * (1 + abs(seen))) + added) / (len(rest) + added)

    estimate, error = _estimate(own)
    level = 1 - confidence + 1e-12
    lower, upper = (
        _limit(lambda effect: p_value(effect) > level, estimate, step) for step in (-error, error)
    )
    least_p = min(p_value(estimate + sign * _REACH[-1] * error) for sign in (-1, 1))
    return Randomized(p_value(0.0, alternative), estimate, (lower, upper), least_p, warnings)


def _statistic(
    data: StudyData, blocks: Array, fit: BlindFit, observed: Array
) -> tuple[_Statistic, list[str]]:
    """Fit under no effect and under one near the estimate, and join them: exact for a linear learner."""
    at_zero, warnings = fit.residuals(np.zeros(len(blocks)))
    rough = _Statistic.of(data, blocks, fit.weights, at_zero, observed[0])
    if fit.plan is None:
        return rough, warnings
    estimate, error = _estimate(rough.moments(observed))
    effect = math.copysign(max(abs(estimate), 2 * error), estimate)
    at_effect, more = fit.residuals(effect * observed[0])
    statistic = _Statistic.of(data, blocks, fit.weights, at_zero, (at_zero - at_effect) / effect)
    return statistic, list(dict.fromkeys(warnings + more))


def _estimate(moments: Array) -> tuple[float, float]:
    """Return the effect at which the observed difference vanishes, and roughly its standard error."""
    first, second, uu, uv, vv = moments[:, 0]
    if abs(second) < 1e-9:
        raise InputError(
            "The blocks or the covariates fix the exposure, so a randomization test has nothing to compare. "
            "Check the block, and leave out a covariate that follows from the exposure."
        )
    effect = first / second
    return float(effect), float(
        max(np.sqrt(max(uu - 2 * effect * uv + effect**2 * vv, 0)), 1e-6) / abs(second)
    )


def _limit(retained: Callable[[float], bool], estimate: float, step: float) -> float:
    """Return the furthest effect that is retained, in the direction of `step`."""
    inside, outside = estimate, None
    for effect in estimate + step * _REACH[::-1]:
        if retained(effect):
            inside = effect
            break
        outside = effect
    if outside is None:
        return math.copysign(math.inf, step)
    for _ in range(30):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if retained(middle) else (inside, middle)
    return float(inside)
