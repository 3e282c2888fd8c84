"""Missing outcomes: the first stage of two-stage TMLE, under missing at random.

In each arm, one ensemble predicts the outcome (m) and another the chance that it is observed (π),
both out of fold. After m is targeted, m + Δ(Y − m)/π has the mean of the complete outcome if either
is right. Its cluster mean is the outcome of TMLE-I. Under TMLE-II it gives each observed residual
the weighted clever covariate Δ/(gπ).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._ensemble import Ensemble, Plan, balanced_folds, expit, fit_ensemble, is_fold_count, logit
from superlearner_h._estimator import read_learner
from tmle._design import Design, StudyData

from .targeting import fluctuation

LEAST_CHANCE = 0.025
# A cluster that expects this many observed outcomes is targeted on its own. A smaller one would
# bring back the bias of a complete-case mean, so it shares its arm's fluctuation.
_OWN_FLUCTUATION = 20
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Completion:
    """`data` has predictions for missing outcomes, for learners. `pseudo_outcome` is for targeting."""

    data: StudyData
    pseudo_outcome: Array
    chance: Array | None = None
    ensembles: tuple[Ensemble, ...] = ()


@dataclass(frozen=True, eq=False)
class Missingness:
    """How to fit the first stage."""

    plan: Plan
    folds: int
    by_cluster: bool

    @classmethod
    def read(cls, learner: Any, design: Design, model: str, seed: int, n_jobs: int | None) -> "Missingness":
        """Size the library to the smaller arm, since each arm is fitted apart."""
        data = design.data
        smaller = min(data.arm_masks(), key=np.count_nonzero)
        sample = _with_all_columns(data).take(np.flatnonzero(smaller))
        settings, plan = read_learner(
            learner, sample, cluster=design.roles.cluster, by_row=True, seed=seed, n_jobs=n_jobs
        )
        return cls(
            plan,
            settings.cv if settings.cv is not None and is_fold_count(settings.cv) else _FOLDS,
            model == "I",
        )

    def complete(self, data: StudyData) -> Completion:
        """Run the first stage."""
        assert data.observed is not None
        whole, observed = _with_all_columns(data), data.observed
        predicted, chance = whole.outcome.copy(), np.ones(len(observed))
        ensembles: list[Ensemble] = []
        for arm in data.arm_masks():
            rows = whole.clusters.spread(arm)
            if observed[rows].all():
                continue
            sample, seen = whole.take(np.flatnonzero(arm)), observed[rows]
            only_seen = Clusters(sample.clusters.sizes, sample.clusters.weights * seen)
            chance[rows] = self._out_of_fold(replace(sample, outcome=seen * 1.0), ensembles).clip(
                LEAST_CHANCE, 1
            )
            initial = self._out_of_fold(replace(sample, clusters=only_seen), ensembles)
            predicted[rows] = self._target(sample, initial, seen, chance[rows])
        completed = replace(data.sample, outcome=np.where(observed, whole.outcome, predicted))
        pseudo_outcome = predicted + observed / chance * (whole.outcome - predicted)
        return Completion(
            replace(data, sample=completed, observed=None), pseudo_outcome, chance, tuple(ensembles)
        )

    def _out_of_fold(self, sample: Sample, ensembles: list[Ensemble]) -> Array:
        weights = sample.clusters.weights
        # A resample can leave an arm one unit.
        if len(np.unique(sample.units[sample.clusters.totals > 0])) < 2:
            return np.full(len(weights), np.average(sample.outcome, weights=weights))
        folds = balanced_folds(sample, self.folds, self.plan.seed)
        ensemble, library = fit_ensemble(sample, self.plan, [folds], label="Missing outcomes")
        ensembles.append(ensemble)
        return ensemble.blend.rows(library.predictions[0], sample.clusters)

    def _target(self, sample: Sample, initial: Array, seen: Array, chance: Array) -> Array:
        clusters, outcome = sample.clusters, sample.outcome
        weights, offset = clusters.weights * seen / chance, logit(initial.clip(1e-6, 1 - 1e-6))
        shifts = np.full(len(clusters), fluctuation(outcome, offset, np.ones(len(offset)), weights))
        if self.by_cluster:
            for index in np.flatnonzero(
                (clusters.sum(chance) >= _OWN_FLUCTUATION) & (clusters.sum(weights) > 0)
            ):
                rows = slice(clusters.starts[index], clusters.starts[index] + clusters.sizes[index])
                shifts[index] = fluctuation(
                    outcome[rows], offset[rows], np.ones(clusters.sizes[index]), weights[rows]
                )
        return expit(offset + clusters.spread(shifts))


def _with_all_columns(data: StudyData) -> Sample:
    offered = data.sample.offered + data.post_baseline + data.score_columns[:1]
    return replace(data.sample, offered=offered, required=())
