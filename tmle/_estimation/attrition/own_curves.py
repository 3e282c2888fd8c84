"""Each group's own Kaplan–Meier curve, by Efron's redistribution to the right.

A censored row takes the mean of the later residuals of its fellows who stayed. That needs no model of the
groups' levels, so it is right however dropout follows them, until a group has nobody left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from superlearner_h._data import Array
from tmle._design import FollowUp, group_means

from .hazards import Hazard, Step, chance_of_reaching, steps_backward
from .withdrawals import apart_from

# The limits of a step's hazard of dropout, which keep a row's odds above 0 and finite.
_STEP_HAZARDS = (1e-12, 5)


@dataclass(frozen=True, eq=False)
class OwnCurves:
    """An arm's rows, with their `groups`, where 0 is none, and their chance of having left `singly`."""

    follow_up: FollowUp
    outcome: Array
    weights: Array
    groups: Array
    singly: Array

    def pseudo_outcomes(
        self, hazards: Sequence[Hazard], frail: Sequence[Hazard], predicted: Array
    ) -> tuple[Array, float]:
        """Also return the share of the dropouts that had no fellow left, and so have the `predicted` outcome.

        The `hazards` are those of each cause and, last, of censoring. `frail` has the causes' with frailties.
        Fellows stand for a row by their odds of dropout, and all residuals are weighted for withdrawal.
        """
        times, weights = self.follow_up.times, self.weights
        dropout, withdrawal = self._split(hazards[-1])
        steps = partial(
            steps_backward, self.follow_up, self.outcome, weights, censoring=[dropout, withdrawal]
        )
        residuals, alone, shifts = np.zeros((3, len(times)))
        for step, leveled in zip(steps(hazards[:-1]), steps(self._at_levels(hazards, frail)), strict=True):
            began = times > step.start
            stayed = times > step.end
            is_dropout = (self.singly > 0) & began & ~stayed
            left = np.flatnonzero(is_dropout)
            odds = np.expm1(dropout.between(step.start, step.end).clip(*_STEP_HAZARDS))
            changes = step.change / chance_of_reaching(step.start, [withdrawal], weights)[0]
            modeled = (predicted - step.completed) / chance_of_reaching(step.end, [withdrawal], weights)[0]

            # A row that left within the step lies between its fellows at the step's two ends.
            at_start = self._of_fellows(
                residuals + changes, odds * (began & ~is_dropout), left, modeled[left]
            )
            at_end = self._of_fellows(residuals, odds * stayed, left, modeled[left])
            ahead = _share_ahead(hazards[0], times[left], step)
            # The group's level moves m by more in some rows than in others.
            gap = shifts[left] - self._of_fellows(shifts, odds * stayed, left, shifts[left])
            residuals[left] = self.singly[left] * (ahead * at_start + (1 - ahead) * at_end + gap)
            residuals += changes
            alone[left] = self._of_fellows(alone, odds * stayed, left, np.ones(len(left)))
            shifts = leveled.expected - step.expected
        return step.expected + residuals, float(np.average(alone, weights=weights * self.singly))

    def _split(self, censoring: Hazard) -> tuple[Hazard, Hazard]:
        """Return the hazards of dropout and of withdrawal, for which each row counts by its chances."""
        count = len(self.weights)
        rows = np.tile(np.arange(count), 2)
        weights = self.weights[rows] * np.append(self.singly, 1 - self.singly)
        withdrew = np.append(np.full(count, False), self.follow_up.censored)
        twice = replace(censoring, multipliers=censoring.multipliers[rows])
        _, dropout, withdrawal = apart_from(withdrew, self.follow_up.take(rows), weights, twice)
        once = partial(replace, multipliers=censoring.multipliers)
        return once(dropout), once(withdrawal)

    def _at_levels(self, hazards: Sequence[Hazard], frail: Sequence[Hazard]) -> list[Hazard]:
        """Give all the rows of a group the same frailties, so that they differ in their covariates alone."""
        leveled = []
        for place, hazard in enumerate(frail):
            multipliers = hazards[place].multipliers
            log_frailties = np.log(hazard.multipliers[:, 0] / multipliers[:, 0])
            levels = np.exp(group_means(self.groups, log_frailties, self.weights))
            leveled.append(replace(hazard, multipliers=multipliers * levels[:, None]))
        return leveled

    def _of_fellows(self, values: Array, odds: Array, rows: Array, otherwise: Array) -> Array:
        """Average the `values` by the `odds` in the group of each of the `rows`, if any there are above 0."""
        weights = self.weights * odds * (self.groups > 0)
        totals = np.bincount(self.groups, weights)[self.groups[rows]]
        sums = np.bincount(self.groups, weights * values)[self.groups[rows]]
        return np.divide(sums, totals, out=otherwise, where=totals > 0)


def _share_ahead(hazard: Hazard, times: Array, step: Step) -> Array:
    """Return the share of a step's baseline hazard that comes after each of the `times`."""
    start, end = hazard.at(np.array([step.start, step.end]))
    return (end - hazard.at(times)) / max(end - start, 1e-300)
