"""The augmented inverse-probability-of-censoring transformation, on arrays.

Let m(t) be a row's expected outcome if it is still free of the event at t, and G(t) its chance of staying
uncensored so long. Its pseudo-outcome is m(0) + ∫ dm(t) / G(t), over its follow-up. That has the mean of the
complete outcome if either hazard is right, and is Kaplan and Meier's without covariates. With a competing
event, m comes from the two cause-specific hazards, and without covariates the mean is Aalen and Johansen's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array
from tmle._design import Exit, FollowUp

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
        cause: Exit,
        *,
        cuts: Array | None = None,
        multipliers: Array | None = None,
    ) -> "Hazard":
        """Find Breslow's baseline. Of exits at the same time, an earlier `cause` comes first."""
        if cuts is None or multipliers is None:
            cuts, multipliers = np.array([0, follow_up.horizon]), np.ones((len(weights), 1))
        times, places = np.unique(follow_up.times, return_inverse=True)
        counts = np.bincount(places, weights * (follow_up.exits == cause))

        def at_risk(values: Array) -> Array:
            left = np.bincount(places, values)[::-1].cumsum()[::-1]
            return np.maximum(left - np.bincount(places, values * (follow_up.exits < cause)), 1e-300)

        # The step at each time is Kaplan and Meier's, over the mean multiplier of those at risk.
        people = at_risk(weights)
        steps = -np.log1p(-np.minimum(counts / people, 1 - 1e-12))
        for piece, column in enumerate(multipliers.T):
            inside = (times > cuts[piece]) & (times <= cuts[piece + 1]) & (counts > 0)
            steps[inside] *= people[inside] / at_risk(weights * column)[inside]
        return cls(np.append(0, times), np.append(0, steps.cumsum()), cuts, multipliers)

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


@dataclass(frozen=True, eq=False)
class Step:
    """A step of time. By row: m at its `start`, and the `change` in m over it, which is 0 after an exit.

    `completed` is the outcome, with m for that of each row that was censored in this step or a later one.
    """

    start: float
    end: float
    expected: Array
    change: Array
    completed: Array


def pseudo_outcomes(
    follow_up: FollowUp,
    outcome: Array,
    weights: Array,
    causes: Sequence[Hazard],
    censoring: Sequence[Hazard],
    ratios: Array | float = 1.0,
) -> tuple[Array, Array, Array]:
    """Also return the outcomes with m for a censored row's, and a mask of rows whose G was truncated.

    In m, the hazards are multiplied by the `ratios`: causes × rows.
    """
    increments = np.zeros(len(outcome))
    unlikely = np.full(len(outcome), False)
    for step in steps_backward(follow_up, outcome, weights, causes, censoring, ratios):
        stay, is_truncated = chance_of_reaching(step.start, censoring, weights)
        unlikely |= is_truncated
        increments += step.change / stay
    return step.expected + increments, step.completed.clip(0, 1), unlikely


def chance_of_reaching(time: float, censoring: Sequence[Hazard], weights: Array) -> tuple[Array, Array]:
    """Return each row's G at a `time`, and a mask of those for which it was truncated."""
    stay = np.exp(-np.sum([hazard.between(0, time) for hazard in censoring], axis=0))
    least = np.minimum(LEAST_CHANCE, np.average(stay, weights=weights) / 2)
    return np.maximum(stay, least), stay < least


def steps_backward(
    follow_up: FollowUp,
    outcome: Array,
    weights: Array,
    causes: Sequence[Hazard],
    censoring: Sequence[Hazard],
    ratios: Array | float = 1.0,
) -> Iterator[Step]:
    """Compute m from the horizon back to time zero. No step crosses a cut of any of the hazards."""
    times, censored, survivor = follow_up.times, follow_up.censored, follow_up.survivor
    clock, baseline = causes[0].times, np.sum([each.baseline for each in causes], axis=0)
    # Outcomes are measured from a survivor's, so that a competing event pays nothing.
    counts, completed = weights * follow_up.events, outcome - survivor
    paid, ended = (np.bincount(np.searchsorted(clock, times), each) for each in (counts * completed, counts))
    payoffs = paid / np.maximum(ended, 1e-300)  # the mean outcome of the events at each time
    early = np.sort(times[times < follow_up.horizon])
    cuts = [each.cuts for each in (*causes, *censoring)]
    ends = np.unique(np.concatenate([early[:: len(early) // _STEPS + 1], *cuts]))

    expected = np.zeros(len(times))
    for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True):
        first, last = np.searchsorted(clock, [start, end], side="right")
        # Within a step, every row's events fall at the times of the baseline's, and in its proportions.
        fallen = -np.expm1(baseline[first - 1] - baseline[first - 1 : last])
        fallen /= fallen[-1] or 1
        ahead = np.append((np.diff(fallen) * payoffs[first:last])[::-1].cumsum()[::-1], 0)
        fitted = np.array([each.between(start, end) for each in causes])
        hazards = fitted * ratios
        chance, later = -np.expm1(-hazards.sum(axis=0)).clip(-1 + 1e-15), expected
        paying = chance
        if len(causes) > 1:
            paying = chance * _relative_share(hazards, fitted @ (weights * (times > start)))
        expected = paying * ahead[0] + (1 - chance) * later

        rows = np.flatnonzero(censored & (times > start) & (times <= end))
        places = np.searchsorted(clock, times[rows]) - first + 1
        completed[rows] = paying[rows] * ahead[places] + (1 - chance[rows]) * later[rows]
        completed[rows] /= 1 - chance[rows] * fallen[places]
        change = np.where(times > end, later, completed) - expected
        yield Step(start, end, survivor + expected, (times > start) * change, survivor + completed)


def chance_of_staying(follow_up: FollowUp, censoring: Sequence[Hazard]) -> Array:
    """Return each row's G, just before its own follow-up ended."""
    cumulative = np.zeros(len(follow_up.times))
    for hazard in censoring:
        before = np.minimum(hazard.cuts, np.nextafter(follow_up.times, 0)[:, None])
        cumulative += (hazard.multipliers * np.diff(hazard.at(before), axis=1)).sum(axis=1)
    return np.maximum(np.exp(-cumulative), LEAST_CHANCE)


def _relative_share(hazards: Array, at_risk: Array) -> Array | float:
    """Return the event's share of each row's hazard, over its share in the totals of the rows `at_risk`."""
    return hazards[0] / hazards.sum(axis=0) * at_risk.sum() / at_risk[0] if at_risk[0] > 0 else 1.0


def without_covariates(follow_up: FollowUp, outcome: Array, weights: Array) -> Array:
    """Return the pseudo-outcomes of Kaplan and Meier's estimate, or of Aalen and Johansen's."""
    *causes, censoring = (
        Hazard.fit(follow_up, weights, each) for each in (*follow_up.causes, Exit.CENSORING)
    )
    return pseudo_outcomes(follow_up, outcome, weights, causes, [censoring])[0]
