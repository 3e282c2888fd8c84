"""Missing outcomes: the first stage of two-stage TMLE (Balzer et al.), under missing at random.

In each arm, one ensemble predicts the outcome (m) and another the chance that it is observed (π), both out
of fold. After m is targeted, the augmented inverse-probability-weighted outcome m + Δ(Y − m)/π has the mean
of the complete one if either is right. An intercept for each cluster or stratum keeps it right when people
drop out at a rate that follows their group's level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._ensemble import Ensemble, Plan, balanced_folds, fit_ensemble, is_fold_count
from tmle._design import Design, StudyData, group_means

from .attrition import LEAST_CHANCE
from .learners import read_for
from .targeting import fluctuation

# A group's intercept is logistic if it expects this many outcomes. On fewer that is biased, so it is
# additive.
_LOGISTIC = 20
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Prediction:
    """Out-of-fold predictions for an arm's rows. There is no ensemble if the arm had a single unit."""

    values: Array
    ensemble: Ensemble | None


@dataclass(frozen=True, eq=False)
class ArmCompletion:
    """The first stage in one arm, whose assignment units `members` marks. The other arrays go by row.

    `shared` is `initial` after the arm's fluctuation, and `targeted` is the same after that of a row's own
    group, where `groups` has one and not -1. `inverse` is Δ/π, and `calibrated` is the same, rescaled to the
    size of each group. `unbiasing` is Mickey's correction to the pseudo-outcomes of a row's group.
    """

    members: Array
    sample: Sample
    seen: Array
    chance: Prediction
    initial: Prediction
    groups: Array
    inverse: Array
    calibrated: Array
    shared: Array
    targeted: Array
    unbiasing: Array


@dataclass(frozen=True, eq=False)
class Completion:
    """`data` has predictions for missing outcomes, for learners. `pseudo_outcome` is for targeting.

    `ensembles` made those predictions. `unlikely` marks the rows with almost no chance of an outcome.
    """

    data: StudyData
    pseudo_outcome: Array
    arms: tuple[ArmCompletion, ...] = ()
    ensembles: tuple[Ensemble, ...] = ()
    unlikely: Array | None = None

    @cached_property
    def information(self) -> Array:
        """What each assignment unit's own outcomes count for: about 1, and 0 if it has none."""
        found = np.ones(len(self.data.exposure))
        for arm in self.arms:
            found[arm.members] = arm.sample.clusters.mean(arm.calibrated)
        return found


@dataclass(frozen=True, eq=False)
class Missingness:
    """How to fit the first stage: the outcome with `plan`, and the chance of observing it with another."""

    plan: Plan
    chance_plan: Plan
    folds: int
    repeats: int
    title = "Missing outcomes"

    @classmethod
    def read(cls, learner: Any, design: Design, seed: int, repeats: int, n_jobs: int | None) -> Self:
        """Size the library to the smallest arm, since each arm is fitted apart."""
        data = design.data
        sample = with_all_columns(data).take(np.flatnonzero(min(data.arm_masks(), key=np.count_nonzero)))
        settings = {"cluster": design.roles.assignment, "by_row": True, "seed": seed, "n_jobs": n_jobs}
        (chosen, plan), (_, chance_plan) = (
            read_for(learner, sample, rates=rates, **settings) for rates in cls._are_rates(data)
        )
        return cls(plan, chance_plan, (chosen.cv if is_fold_count(chosen.cv) else None) or _FOLDS, repeats)

    @staticmethod
    def _are_rates(data: StudyData) -> tuple[bool, bool]:
        return data.family.is_rate, False

    def complete(self, data: StudyData) -> Completion:
        """Run the first stage."""
        assert data.observed is not None
        observed, arms, unlikely = data.observed, [], np.full(len(data.observed), False)
        predicted, pseudo_outcome = data.sample.outcome.copy(), data.sample.outcome.copy()
        for members in data.arm_masks():
            rows = data.assignments.spread(members)
            if not observed[rows].all():
                arms.append(arm := self._complete_arm(data, members, observed[rows]))
                predicted[rows], unlikely[rows] = arm.targeted, arm.chance.values <= LEAST_CHANCE
                augmentation = arm.inverse * (arm.sample.outcome - arm.targeted) + arm.unbiasing
                pseudo_outcome[rows] = arm.targeted + augmentation
        completed = np.where(observed, data.sample.outcome, predicted.clip(0, data.family.upper))
        ensembles = tuple(filter(None, (each.ensemble for arm in arms for each in (arm.chance, arm.initial))))
        data = replace(data, sample=replace(data.sample, outcome=completed), observed=None)
        return Completion(data, pseudo_outcome, tuple(arms), ensembles, unlikely)

    def _complete_arm(self, data: StudyData, members: Array, seen: Array) -> ArmCompletion:
        assert data.intercepts is not None
        sample, family = with_all_columns(data).take(np.flatnonzero(members)), data.family
        assignments, outcome, weights = sample.clusters, sample.outcome, sample.clusters.weights
        chance = self._out_of_fold(replace(sample, outcome=seen * 1.0), self.chance_plan)
        chance = replace(chance, values=chance.values.clip(LEAST_CHANCE, 1))
        complete_cases = replace(sample, clusters=Clusters(assignments.sizes, weights * seen))
        initial = self._out_of_fold(complete_cases, self.plan)
        offset, inverse = family.offset(initial.values, 1e-6), seen / chance.values

        # A row belongs to its finest group that has an outcome. That group keeps its usual weight in the
        # arm's fluctuation, however many of its people stayed.
        groupings = assignments.spread(data.intercepts[members]).T + 1
        groups, calibrated = np.full(len(seen), -1), inverse.copy()
        for codes in groupings:
            stayed = group_means(codes, inverse, weights)
            codes[stayed == 0] = 0
            own = codes > 0
            groups[own], calibrated[own] = groups.max() + codes[own], inverse[own] / stayed[own]
        shift = fluctuation(outcome, offset, np.ones(len(offset)), weights * calibrated, family)
        shared = coarser = targeted = family.mean(offset + shift)
        for codes in groupings:
            coarser = np.where(codes > 0, targeted, coarser)
            targeted = np.where(
                codes > 0, shared + group_means(codes, outcome - shared, weights * inverse), targeted
            )
            order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))
            for group in np.flatnonzero(np.bincount(codes, chance.values)[1:] >= _LOGISTIC):
                rows = order[ends[group] : ends[group + 1]]
                counts = weights[rows] * inverse[rows]
                shift = fluctuation(outcome[rows], offset[rows], np.ones(len(rows)), counts, family)
                targeted[rows] = family.mean(offset[rows] + shift)
        # Within one assignment unit the weighted residuals cancel, so there the calibration is needless.
        spans = np.bincount(groups[assignments.starts] + 1)[groups + 1] > 1
        unbiasing = _mickey(groups + 1, weights, inverse, outcome - targeted, targeted - coarser)
        inverse, unbiasing = np.where(spans, calibrated, inverse), unbiasing * (spans & (groups >= 0))
        return ArmCompletion(
            members, sample, seen, chance, initial, groups, inverse, calibrated, shared, targeted, unbiasing
        )

    def _out_of_fold(self, sample: Sample, plan: Plan) -> Prediction:
        weights = sample.clusters.weights
        # A resample can leave an arm one unit.
        if len(np.unique(sample.units[sample.clusters.totals > 0])) < 2:
            return Prediction(np.full(len(weights), np.average(sample.outcome, weights=weights)), None)
        folds = [balanced_folds(sample, self.folds, plan.seed, repeat=each) for each in range(self.repeats)]
        ensemble, library = fit_ensemble(sample, plan, folds, label=self.title)
        repeated = [ensemble.blend.rows(each, sample.clusters) for each in library.predictions]
        return Prediction(np.mean(repeated, axis=0), ensemble)


def _mickey(groups: Array, weights: Array, inverse: Array, residuals: Array, intercepts: Array) -> Array:
    """Return what a group's mean gains if each residual is taken from an intercept fitted without it.

    That removes the bias of a small group's ratio estimate, if π is right (Mickey, 1959).
    """
    own = weights * inverse
    rest = np.bincount(groups, own)[groups] - own
    changes = np.divide(own * residuals, rest, out=intercepts.copy(), where=rest > 1e-9 * own)
    return group_means(groups, np.maximum(inverse - 1, 0) * changes, weights)


def with_all_columns(data: StudyData) -> Sample:
    """Return the sample of a fit within one arm, which is offered all that is known of a row."""
    columns = data.sample.offered + data.columns.post_baseline + data.columns.groups + data.columns.score
    return replace(data.sample, offered=tuple(dict.fromkeys(columns)), required=())
