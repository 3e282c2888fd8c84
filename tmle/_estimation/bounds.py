"""Bounds on the nuisance functions, which keep a few wild predictions from making the estimate."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._support import InputError
from tmle._design import StudyData

# The published rule would truncate a study of 40 clusters at 0.21, which leaves much confounding in.
_HIGHEST_FLOOR = 0.025
_EDGE = 1e-12
# Weights are too large if their sum passes its expectation by so many standard deviations, and by this share.
_LEAST_Z = 2.5
_LEAST_EXCESS = 0.05


@dataclass(frozen=True, eq=False)
class ScoreBounds:
    """The least and the greatest propensity score of each arm."""

    low: Array
    high: Array

    @property
    def overall(self) -> tuple[float, float]:
        """The treated arm's two bounds. With several arms, the widest of all but the control."""
        return float(self.low[:-1].min()), float(self.high[:-1].max())


def score_bounds(given: tuple[float, float] | None, data: StudyData, population: int | None) -> ScoreBounds:
    """Read `propensity_bounds`, which are those of each arm but the control."""
    if given is None:
        low = _floors(data)
        high = 1 - (low.sum() - low)
    elif np.shape(given) == (2,) and 0 <= given[0] < given[1] <= 1:
        others = data.n_arms - 1
        low = np.array([given[0]] * others + [1 - given[1]], dtype=float)
        high = np.array([given[1]] * others + [1 - given[0]], dtype=float)
    else:
        raise InputError(f"propensity_bounds must be two increasing numbers from 0 to 1, and is {given!r}.")
    if population is not None:  # its own arm is never weighted, so its chance needs no bound
        low[population] = 0
        high[1 - population] = 1
    return ScoreBounds(np.maximum(low, _EDGE), np.minimum(high, 1 - _EDGE))


def _floors(data: StudyData) -> Array:
    """Apply the rule of Gruber, Phillips, Lee and van der Laan (2022), 5 / (√n ln n), to each arm.

    n is the size of a balanced study with as many assignment units in each arm as this one has. A rare arm's
    floor shrinks with its share, so that its weights may vary as much as they could in that study.
    """
    members, totals = data.arm_masks(), data.assignments.totals
    sizes = data.n_arms * members.sum(axis=1)
    shares = members @ totals / totals.sum()
    balanced = np.minimum(5 / (np.sqrt(sizes) * np.log(sizes)), _HIGHEST_FLOOR)
    return balanced * np.minimum(2 * shares, 1)


def are_overconfident(scores: Array, exposure: Array) -> bool:
    """Test whether the inverse of the `scores`, units × arms, add up to too much in the arms received.

    Under the true scores each weight has the number of arms K as its mean, and Σ 1 / g − K² as its variance.
    """
    count, arms = scores.shape
    excess = np.sum(1 / scores[np.arange(count), exposure] - arms)
    spread = np.sqrt(max(np.sum(1 / scores) - count * arms**2, 0))
    return bool(excess > max(_LEAST_Z * spread, _LEAST_EXCESS * count * arms))


def within_reach(predictions: Array, sample: Sample, by_row: bool) -> Array:
    """Keep each assignment unit's predicted mean within the observed means' range, widened by its own width.

    `predictions` is fits × assignment units or, if `by_row`, fits × rows.
    """
    assignments = sample.clusters
    observed = sample.cluster_outcome[assignments.totals > 0]
    low = observed.min() - np.ptp(observed)
    high = observed.max() + np.ptp(observed)
    if not by_row:
        return predictions.clip(low, high)
    if low <= predictions.min() and predictions.max() <= high:
        return predictions
    # Rows may lie beyond. They are drawn toward the middle of the range until their mean does not.
    middle = (low + high) / 2
    distances = np.abs(assignments.mean(predictions.T) - middle)
    reach = high - middle
    factors = np.divide(reach, distances, out=np.ones_like(distances), where=distances > reach)
    return middle + (predictions - middle) * assignments.spread(factors).T
