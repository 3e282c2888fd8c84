"""Missing outcomes: the first stage of two-stage TMLE, under missing at random.

In each arm, one ensemble predicts the outcome (m) and another the chance that it is observed (π),
both out of fold. After m is targeted, m + Δ(Y − m)/π has the mean of the complete outcome if either
is right. Targeting a cluster on its own keeps it right when people drop out at a rate that follows
their cluster's level. Its cluster mean is the outcome of TMLE-I. Under TMLE-II it gives each observed
residual the weighted clever covariate Δ/(gπ).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._ensemble import Ensemble, Plan, balanced_folds, fit_ensemble, is_fold_count
from tmle._design import Design, Family, StudyData

from .hazards import LEAST_CHANCE
from .learners import read_for
from .targeting import fluctuation

# A cluster of this many rows is targeted on its own. In a smaller one that would bring back the bias of a
# complete-case mean, so it shares its arm's fluctuation.
_OWN_FLUCTUATION = 10
# Its fluctuation is logistic if it expects this many outcomes. On fewer that is biased, so it is additive.
_LOGISTIC = 20
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Prediction:
    """Out-of-fold predictions for an arm's rows. There is no ensemble if the arm had a single unit."""

    values: Array
    ensemble: Ensemble | None


@dataclass(frozen=True, eq=False)
class ArmCompletion:
    """The first stage in one arm, whose clusters `members` marks in the study.

    `shared` is `initial` after the arm's fluctuation, which is fitted with `shared_weights`. `targeted` is
    the same, but for the clusters marked `own`.
    """

    members: Array
    sample: Sample
    seen: Array
    chance: Prediction
    initial: Prediction
    own: Array
    shared_weights: Array
    shared: Array
    targeted: Array


@dataclass(frozen=True, eq=False)
class Completion:
    """`data` has predictions for missing outcomes, for learners. `pseudo_outcome` is for targeting.

    `ensembles` made those predictions. `unlikely` counts the rows with almost no chance of an outcome.
    """

    data: StudyData
    pseudo_outcome: Array
    arms: tuple[ArmCompletion, ...] = ()
    ensembles: tuple[Ensemble, ...] = ()
    unlikely: int = 0

    @cached_property
    def information(self) -> Array:
        """What each cluster's own outcomes count for: about 1, and 0 if it has none."""
        found = np.ones(len(self.data.exposure))
        for arm in self.arms:
            found[arm.members] = np.where(arm.own, 1, arm.sample.clusters.mean(arm.seen / arm.chance.values))
        return found


@dataclass(frozen=True, eq=False)
class Missingness:
    """How to fit the first stage: the outcome with `plan`, and the chance of observing it with another."""

    plan: Plan
    chance_plan: Plan
    folds: int

    @classmethod
    def read(cls, learner: Any, design: Design, seed: int, n_jobs: int | None) -> Self:
        """Size the library to the smallest arm, since each arm is fitted apart."""
        data = design.data
        sample = with_all_columns(data).take(np.flatnonzero(min(data.arm_masks(), key=np.count_nonzero)))
        settings = {"cluster": design.roles.whole, "by_row": True, "seed": seed, "n_jobs": n_jobs}
        (chosen, plan), (_, chance_plan) = (
            read_for(learner, sample, rates=rates, **settings) for rates in cls._are_rates(data)
        )
        return cls(
            plan, chance_plan, chosen.cv if chosen.cv is not None and is_fold_count(chosen.cv) else _FOLDS
        )

    @staticmethod
    def _are_rates(data: StudyData) -> tuple[bool, bool]:
        return data.family.upper > 1, False

    def complete(self, data: StudyData) -> Completion:
        """Run the first stage."""
        assert data.observed is not None
        whole, observed = with_all_columns(data), data.observed
        predicted, pseudo_outcome, arms = whole.outcome.copy(), whole.outcome.copy(), []
        for members in data.arm_masks():
            rows = whole.clusters.spread(members)
            if not observed[rows].all():
                arms.append(arm := self._complete_arm(whole, members, observed[rows], data.family))
                predicted[rows] = arm.targeted
                pseudo_outcome[rows] = arm.targeted + arm.seen / arm.chance.values * (
                    arm.sample.outcome - arm.targeted
                )
        completed = replace(
            data.sample, outcome=np.where(observed, whole.outcome, predicted.clip(0, data.family.upper))
        )
        ensembles = tuple(filter(None, (each.ensemble for arm in arms for each in (arm.chance, arm.initial))))
        unlikely = sum(int(np.sum(arm.chance.values <= LEAST_CHANCE)) for arm in arms)
        data = replace(data, sample=completed, observed=None)
        return Completion(data, pseudo_outcome, tuple(arms), ensembles, unlikely)

    def _complete_arm(self, whole: Sample, members: Array, seen: Array, family: Family) -> ArmCompletion:
        sample = whole.take(np.flatnonzero(members))
        clusters, outcome = sample.clusters, sample.outcome
        chance = self._out_of_fold(replace(sample, outcome=seen * 1.0), self.chance_plan)
        chance = replace(chance, values=chance.values.clip(LEAST_CHANCE, 1))
        initial = self._out_of_fold(
            replace(sample, clusters=Clusters(clusters.sizes, clusters.weights * seen)), self.plan
        )

        weights, offset = clusters.weights * seen / chance.values, family.offset(initial.values, 1e-6)
        totals = clusters.sum(weights)
        own = (clusters.sizes >= _OWN_FLUCTUATION) & (totals > 0)
        # Such a cluster has its usual say in the arm's fluctuation, however many of its people stayed.
        shared_weights = weights * clusters.spread(
            np.divide(clusters.totals, totals, out=np.ones(len(own)), where=own)
        )
        shift = fluctuation(outcome, offset, np.ones(len(offset)), shared_weights, family)
        shared = family.mean(offset + shift)
        residuals = clusters.sum(weights * (outcome - shared)) / np.where(own, totals, np.inf)
        targeted = shared + clusters.spread(residuals)
        for index in np.flatnonzero(own & (clusters.sum(chance.values) >= _LOGISTIC)):
            rows = slice(clusters.starts[index], clusters.starts[index] + clusters.sizes[index])
            shift = fluctuation(
                outcome[rows], offset[rows], np.ones(clusters.sizes[index]), weights[rows], family
            )
            targeted[rows] = family.mean(offset[rows] + shift)
        return ArmCompletion(members, sample, seen, chance, initial, own, shared_weights, shared, targeted)

    def _out_of_fold(self, sample: Sample, plan: Plan, label: str = "Missing outcomes") -> Prediction:
        weights = sample.clusters.weights
        # A resample can leave an arm one unit.
        if len(np.unique(sample.units[sample.clusters.totals > 0])) < 2:
            return Prediction(np.full(len(weights), np.average(sample.outcome, weights=weights)), None)
        folds = balanced_folds(sample, self.folds, plan.seed)
        ensemble, library = fit_ensemble(sample, plan, [folds], label=label)
        return Prediction(ensemble.blend.rows(library.predictions[0], sample.clusters), ensemble)


def with_all_columns(data: StudyData) -> Sample:
    """Return the sample of a fit within one arm, which is offered all that is known of a row."""
    offered = tuple(
        dict.fromkeys(data.sample.offered + data.post_baseline + data.strata_columns + data.score_columns)
    )
    return replace(data.sample, offered=offered, required=())
