"""Each group's own Kaplan–Meier curve, by Efron's redistribution to the right.

A censored row takes the mean of the later residuals of its fellows who stayed. That needs no model of how
dropout follows the groups' levels, until a group has nobody left.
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
    """An arm's rows, and their chance of having left `singly`.

    The `groupings` go from coarse to fine, and 0 is no group. A row's fellows are in the finest that has any.
    """

    follow_up: FollowUp
    outcome: Array
    weights: Array
    groupings: Sequence[Array]
    singly: Array

    def pseudo_outcomes(
        self, hazards: Sequence[Hazard], frail: Sequence[Hazard], predicted: Array
    ) -> tuple[Array, float]:
        """Return them, and the share of the dropouts that had no fellow left and so are as `predicted`.

        The `hazards` are those of each cause and, last, of censoring. `frail` has the same with frailties.
        Fellows stand for a row by their odds of dropout, and all residuals are weighted for withdrawal.
        """
        times, weights = self.follow_up.times, self.weights
        dropout, withdrawal = self._split(hazards[-1])
        steps = partial(
            steps_backward, self.follow_up, self.outcome, weights, censoring=[dropout, withdrawal]
        )
        *causes, leaving = self._at_levels(hazards, frail)
        residuals, alone, shifts = np.zeros((3, len(times)))
        for step, leveled in zip(steps(hazards[:-1]), steps(causes), strict=True):
            began = times > step.start
            stayed = times > step.end
            is_dropout = (self.singly > 0) & began & ~stayed
            left = np.flatnonzero(is_dropout)
            odds = np.expm1(leaving.between(step.start, step.end).clip(*_STEP_HAZARDS))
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
        groups = self.groupings[-1]
        leveled = []
        for plain, hazard in zip(hazards, frail, strict=True):
            log_factors = np.log(hazard.multipliers[:, 0] / plain.multipliers[:, 0])
            log_risks = np.log(plain.multipliers).mean(axis=1)
            log_risks -= group_means(groups, log_risks, self.weights)
            slope = (self.weights * log_risks) @ log_factors / max(self.weights @ log_risks**2, 1e-9)
            factors = np.exp(group_means(groups, log_factors, self.weights) + slope * log_risks)
            leveled.append(replace(hazard, multipliers=plain.multipliers * factors[:, None]))
        return leveled

    def _of_fellows(self, values: Array, odds: Array, rows: Array, otherwise: Array) -> Array:
        """Average the `values` by the `odds` in the group of each of the `rows`, if any there are above 0."""
        for groups in self.groupings:
            weights = self.weights * odds * (groups > 0)
            totals = np.bincount(groups, weights)[groups[rows]]
            sums = np.bincount(groups, weights * values)[groups[rows]]
            np.divide(sums, totals, out=otherwise, where=totals > 0)
        return otherwise


def _share_ahead(hazard: Hazard, times: Array, step: Step) -> Array:
    """Return the share of a step's baseline hazard that comes after each of the `times`."""
    start, end = hazard.at(np.array([step.start, step.end]))
    return (end - hazard.at(times)) / max(end - start, 1e-300)
