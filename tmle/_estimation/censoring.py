"""Censored outcomes: the same first stage as for missing ones, with hazards in place of the two means.

In each arm, an ensemble learns how far a row's hazard lies above the arm's own, in a few pieces of time: a
Poisson regression, in which time is measured by the arm's cumulative hazard. Where censoring follows the
clusters or strata, each of those gets its own curve, or frailties.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters, Column, Covariates, Sample, take_rows
from superlearner_h._ensemble import Ensemble
from tmle._design import LOG_LINEAR, Design, Exit, Family, FollowUp, StudyData

from .attrition import Hazard, by_groups, find_withdrawn, leaving_singly, pseudo_outcomes, shortened_blocks
from .missing import Completion, Missingness, with_all_columns

_MOST_PIECES, _PER_PIECE, _LEAST_TO_LEARN = 3, 50, 5
_MULTIPLIERS = (1e-3, 1e3)
_MOST_LEARNED_FROM = 25_000


class Censoring(Missingness):
    """How to fit the first stage: the events' hazards with `plan`, and that of censoring with the other."""

    title = "Censoring"

    @staticmethod
    def _families(data: StudyData) -> tuple[Family, Family]:
        return LOG_LINEAR, LOG_LINEAR

    def complete(self, data: StudyData) -> Completion:
        """Run the first stage. Where whole clusters' withdrawals follow their blocks, run it again."""
        withdrawn, large = find_withdrawn(data)
        full = self._complete(data, withdrawn, large)
        blocks = shortened_blocks(data, withdrawn, full.pseudo_outcome)
        if blocks is None:
            return full
        data = replace(data, follow_up=blocks.follow_up)
        shortened = self._complete(data, blocks.ended, None)
        pseudo_outcome = blocks.restored(shortened.pseudo_outcome, full.pseudo_outcome)
        return replace(shortened, pseudo_outcome=pseudo_outcome, unlikely=full.unlikely, by_block=True)

    def _complete(self, data: StudyData, withdrawn: Array, large: Array | None) -> Completion:
        """Without the `large` ties among them, all the `withdrawn` are known to be withdrawals."""
        assert data.follow_up is not None
        every, ensembles = with_all_columns(data), list[Ensemble | None]()
        pseudo_outcome, completed, unlikely = np.empty((3, len(every.outcome)))
        by_group = False
        for members in data.arm_masks():
            rows, sample = every.clusters.spread(members), every.take(np.flatnonzero(members))
            follow_up, weights = data.follow_up.take(rows), sample.clusters.weights
            fits = [self._hazard(sample, follow_up, cause) for cause in (*follow_up.causes, Exit.CENSORING)]
            ensembles += [ensemble for _, ensemble in fits]
            *causes, censoring = (hazard for hazard, _ in fits)
            found = pseudo_outcomes(follow_up, sample.outcome, weights, causes, [censoring])
            # A frailty is itself left to chance, so only the covariates can rule an outcome out.
            pseudo_outcome[rows], completed[rows], unlikely[rows] = found

            singly = 1.0 * (follow_up.censored & ~withdrawn[rows])
            if large is not None:
                singly = leaving_singly(data, members, withdrawn[rows], large[rows], causes)
            grouped = by_groups(data, members, sample, [*causes, censoring], singly)
            if grouped is not None:
                pseudo_outcome[rows], completed[rows] = grouped
                by_group = True
        data = replace(data, sample=replace(data.sample, outcome=completed), follow_up=None)
        return Completion(data, pseudo_outcome, (), tuple(filter(None, ensembles)), unlikely > 0, by_group)

    def _hazard(self, sample: Sample, follow_up: FollowUp, cause: Exit) -> tuple[Hazard, Ensemble | None]:
        weights, happened = sample.clusters.weights, follow_up.exits == cause
        breslow = partial(Hazard.fit, follow_up, weights, cause)
        hazard, ensemble = breslow(), None
        if sample.features(None) and happened.sum() >= _LEAST_TO_LEARN:
            pieces = min(max(happened.sum() // _PER_PIECE, 1), _MOST_PIECES)
            inner = np.quantile(follow_up.times[happened], np.arange(1, pieces) / pieces, method="lower")
            cuts = np.unique([0, *inner, follow_up.horizon])
            spans = hazard.spans(follow_up.at_risk_until(cause), cuts).ravel()
            expanded = _by_piece(sample, len(cuts) - 1)
            counts = np.diff(happened[:, None] & (follow_up.times[:, None] <= cuts), axis=1).ravel()
            exposed = expanded.clusters.weights * spans * _thinning(spans, counts, self.plan.seed)
            rates = counts / np.where(spans > 0, spans, 1)
            expanded = replace(expanded, clusters=Clusters(expanded.clusters.sizes, exposed), outcome=rates)
            found = self._out_of_fold(expanded, self.chance_plan if cause == Exit.CENSORING else self.plan)
            multipliers, ensemble = found.values.reshape(len(weights), -1).clip(*_MULTIPLIERS), found.ensemble
            hazard = breslow(cuts=cuts, multipliers=multipliers)
        return hazard, ensemble


def _thinning(spans: Array, counts: Array, seed: int) -> Array:
    """Weight a sample of the pieces with an occurrence, and of those without, to stand for them all."""
    factors = np.maximum(np.bincount(counts, spans > 0, minlength=2) / _MOST_LEARNED_FROM, 1)[counts * 1]
    return factors * (np.random.default_rng(seed).random(len(spans)) * factors < 1)


def _by_piece(sample: Sample, count: int) -> Sample:
    """Repeat each row for each piece. A cluster's means count everyone, however long they stayed."""
    if count == 1:
        return sample
    old, rows = sample.covariates, np.arange(len(sample.outcome)).repeat(count)
    clusters = Clusters(sample.clusters.sizes * count, sample.clusters.weights[rows])
    values = np.vstack([take_rows(old.values, rows).T, np.arange(len(rows)) % count]).T
    name = "piece of follow-up"
    while name in old.positions:
        name += "_"
    covariates = Covariates.build((*old.columns, Column(name, None, 0)), values, clusters)
    return replace(sample, covariates=covariates, clusters=clusters, offered=(*sample.offered, name))


def read_first_stage(
    learner: Any, design: Design, seed: int, repeats: int, n_jobs: int | None
) -> Missingness | None:
    """Return the first stage that the study needs, if any."""
    if design.data.follow_up is not None:
        return Censoring.read(learner, design, seed, repeats, n_jobs)
    return None if design.data.observed is None else Missingness.read(learner, design, seed, repeats, n_jobs)
