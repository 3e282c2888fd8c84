"""The augmented inverse-probability-of-censoring transformation, on arrays.

Let m(t) be a row's expected outcome if it is still free of the event at t, and G(t) its chance of staying
uncensored so long. Its pseudo-outcome is m(0) + ∫ dm(t) / G(t), over its follow-up. That has the mean of the
complete outcome if either hazard is right, and is Kaplan and Meier's without covariates.
"""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array
from tmle._design import FollowUp

LEAST_CHANCE = 0.025
# G is held constant within a step of time, but m is not, so their number hardly matters.
_STEPS = 64


@dataclass(frozen=True, eq=False)
class Hazard:
    """A `baseline` cumulative hazard at `times`, and each row's `multipliers` between `cuts`."""

    times: Array
    baseline: Array
    cuts: Array
    multipliers: Array

    @classmethod
    def fit(
        cls,
        follow_up: FollowUp,
        weights: Array,
        *,
        censoring: bool = False,
        cuts: Array | None = None,
        multipliers: Array | None = None,
    ) -> "Hazard":
        """Find Breslow's baseline. An event comes before a censoring of the same time."""
        if cuts is None or multipliers is None:
            cuts, multipliers = np.array([0, follow_up.horizon]), np.ones((len(weights), 1))
        times, places = np.unique(follow_up.times, return_inverse=True)
        counts = np.bincount(places, weights * (follow_up.censored if censoring else follow_up.events))
        at_risk = np.empty(len(times))
        for piece, column in enumerate(multipliers.T):
            inside = (times > cuts[piece]) & (times <= cuts[piece + 1])
            left = np.bincount(places, weights * column)[::-1].cumsum()[::-1]
            gone = np.bincount(places, weights * column * follow_up.events) if censoring else 0
            at_risk[inside] = (left - gone)[inside]
        chances = np.minimum(counts / np.maximum(at_risk, 1e-300), 1 - 1e-12)
        return cls(np.append(0, times), np.append(0, -np.log1p(-chances).cumsum()), cuts, multipliers)

    def at(self, times: Array) -> Array:
        """Return the baseline up to and including these times."""
        return self.baseline[np.searchsorted(self.times, times, side="right") - 1]

    def spans(self, times: Array, cuts: Array) -> Array:
        """Return rows × pieces: the baseline's Nelson–Aalen hazard within each piece, up to each row's time.

        Unlike the product-limit form, it stays small where the last of an arm leave at once.
        """
        clock = replace(self, baseline=np.append(0, -np.expm1(-np.diff(self.baseline)).cumsum()))
        return np.diff(clock.at(np.minimum(cuts, times[:, None])), axis=1)

    def between(self, start: float, end: float) -> Array:
        """Return each row's cumulative hazard after `start`, up to `end`."""
        return self.multipliers @ np.diff(self.at(self.cuts.clip(start, end)))


def frailties(observed: Array, expected: Array, groups: Array) -> Array:
    """Predict the gamma frailty of each row's group from the group's other rows, by empirical Bayes.

    The arrays have each row's events and cumulative hazard. The frailties' variance is a moment estimate.
    """
    events, hazards = np.bincount(groups, observed), np.bincount(groups, expected)
    excess = np.sum((events - hazards) ** 2) - np.sum((observed - expected) ** 2)
    variance = max(excess, 0) / max(hazards @ hazards - expected @ expected, 1e-12)
    return (1 + variance * (events[groups] - observed)) / (1 + variance * (hazards[groups] - expected))


def pseudo_outcomes(
    follow_up: FollowUp, outcome: Array, event: Hazard, censoring: Hazard
) -> tuple[Array, Array, Array]:
    """Also return the outcomes with m for a censored row's, and a mask of rows whose G was truncated."""
    times, censored = follow_up.times, follow_up.censored
    payoffs = np.zeros(len(event.times))  # the outcome of an event at each time
    payoffs[np.searchsorted(event.times, times[follow_up.events])] = outcome[follow_up.events]
    early = np.sort(times[times < follow_up.horizon])
    ends = np.unique(np.concatenate([early[:: len(early) // _STEPS + 1], event.cuts, censoring.cuts]))

    expected, increments = np.full(len(times), follow_up.survivor), np.zeros(len(times))
    completed, unlikely = outcome.copy(), np.full(len(times), False)
    for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True):
        first, last = np.searchsorted(event.times, [start, end], side="right")
        # Within a step, every row's events fall at the times of the baseline's, and in its proportions.
        fallen = -np.expm1(event.baseline[first - 1] - event.baseline[first - 1 : last])
        fallen /= fallen[-1] or 1
        ahead = np.append((np.diff(fallen) * payoffs[first:last])[::-1].cumsum()[::-1], 0)
        chance, later = -np.expm1(-event.between(start, end)).clip(-1 + 1e-15), expected
        expected = chance * ahead[0] + (1 - chance) * later

        rows = np.flatnonzero(censored & (times > start) & (times <= end))
        places = np.searchsorted(event.times, times[rows]) - first + 1
        completed[rows] = chance[rows] * ahead[places] + (1 - chance[rows]) * later[rows]
        completed[rows] /= 1 - chance[rows] * fallen[places]
        stay = np.exp(-censoring.between(0, start))
        least = np.minimum(LEAST_CHANCE, np.exp(-censoring.at(start)) / 2)
        unlikely |= stay < least
        change = np.where(times > end, later, completed) - expected
        increments += (times > start) * change / np.maximum(stay, least)
    return expected + increments, completed.clip(0, 1), unlikely


def without_covariates(follow_up: FollowUp, outcome: Array, weights: Array) -> Array:
    """Return the pseudo-outcomes of Kaplan and Meier's estimate."""
    hazards = (Hazard.fit(follow_up, weights, censoring=flag) for flag in (False, True))
    return pseudo_outcomes(follow_up, outcome, *hazards)[0]
