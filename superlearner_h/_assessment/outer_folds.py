"""Nested cross-validation of the ensemble itself, as R's `CV.SuperLearner`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, read_training
from superlearner_h._ensemble import (
    FEW_UNITS,
    Plan,
    balanced_folds,
    capped_note,
    discrete,
    fit_ensemble,
    is_fold_count,
    is_for_rates,
    name_items,
    row_folds,
    table_folds,
    weigh,
)
from superlearner_h._estimator import SuperLearner, check_knowable, grouping_of, plan_of
from superlearner_h._known import Batch, know_training
from superlearner_h._support import InputError, check_count, run_tasks, warn

from .evaluation import Evaluation
from .held_out import HeldOut, OuterFit

_OUTER_FOLDS = 10
_ROUGH = (
    "With so few clusters, the folds' fits differ in more than their level, so the AUC and the calibration "
    "slope are rough, and their standard errors too small. Compare predictors by their risks."
)
_BY_ROW = (
    "Rows were held out, and their clusters' other rows were known. Only 'ensemble' uses those: 'as_new' is "
    "the same without them. A row that is alone in its cluster is predicted as new."
)
# Every fold's fit predicts the same clusters, at most this many, to show its general level.
_LEVEL_CLUSTERS = 1000


def evaluate(
    ensemble: SuperLearner, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, cv: Any = None
) -> Evaluation:
    """Fit the whole ensemble on each outer training set, and score it on what was left out.

    That is whole clusters or, if the ensemble has `known_clusters=True`, rows of clusters that it knows.

    Args:
        ensemble: The settings to evaluate. It need not be fitted, and is not changed.
        X: As in `SuperLearner.fit`.
        y: Likewise.
        groups: Likewise.
        sample_weight: Likewise.
        cv: The outer folds: a number, a splitter or a label per row. `None` is the ensemble's own folds
            of clusters if you laid them out, and otherwise 10. Inner folds are always built anew.
    """
    if not isinstance(ensemble, SuperLearner):
        raise InputError(
            f"evaluate takes a SuperLearner, not a {type(ensemble).__name__}. Put it in one's library."
        )
    table, _, _ = read_training(X, y, grouping_of(ensemble, groups, sample_weight))
    sample, inner = table.sample, ensemble.cv
    plan, by_row = plan_of(ensemble, sample), bool(ensemble.known_clusters)
    check_count("repeats", ensemble.repeats, 1)
    if not is_fold_count(inner):
        cv = inner if cv is None and not by_row else cv
        inner = len(table_folds(table, inner, 1, plan.seed)[1])
    if by_row:
        check_knowable(table)
        folds = row_folds(table, _OUTER_FOLDS if cv is None else cv, plan.seed)
    else:
        folds = sample.clusters.spread(
            table_folds(table, _OUTER_FOLDS if cv is None else cv, 1, plan.seed)[0][0]
        )
    batch = Batch.of(table, rates=is_for_rates(plan.scoring.loss))
    work = _Work(batch, folds, plan, inner, ensemble.repeats, by_row, table.weight_unit is None)
    tasks = range(folds.max() + 1)
    done = run_tasks(_outer_fold, work, tasks, n_jobs=plan.n_jobs, rows=len(folds), label="Evaluating")

    ensembles = [each.fit.ensemble for each in done]
    blends = ["ensemble", *(["as_new"] if by_row else []), "discrete"]
    working = [name for name in plan.library if all(name in each.fits for each in ensembles)]
    values, levels = (np.empty((len(blends) + len(working), count)) for count in (len(folds), len(done)))
    for fold, each in enumerate(done):
        names = list(each.fit.ensemble.fits)
        columns = [*range(len(blends)), *(len(blends) + names.index(name) for name in working)]
        values[:, folds == fold], levels[:, fold] = each.predictions[columns], each.levels[columns]
    for message in dict.fromkeys(note for each in ensembles for note in each.warnings):
        warn(message)
    notes = [*table.notes, *capped_note(cv, folds, "rows" if by_row else "clusters")]
    notes += [note for each in ensembles for note in each.notes]
    if by_row:
        notes.append(_BY_ROW)
    elif sample.is_binary and len(sample.clusters) <= FEW_UNITS:
        notes.append(_ROUGH)
    predictors = name_items([(name, None) for name in [*blends, *working]])
    predictions, fold_levels = (dict(zip(predictors, each, strict=True)) for each in (values, levels))
    held_out = HeldOut(batch, folds, [each.fit for each in done])
    return Evaluation(tuple(dict.fromkeys(notes)), table, plan, held_out, predictions, fold_levels)


@dataclass(frozen=True, eq=False)
class _Work:
    """With `equal_clusters`, the user gave no weights."""

    batch: Batch
    folds: Array
    plan: Plan
    inner: int | None
    repeats: int
    by_row: bool
    equal_clusters: bool

    def training(self, fold: int) -> Batch:
        kept, clusters = self.folds != fold, self.batch.sample.clusters
        if self.by_row and self.equal_clusters:
            return self.batch.keep_rows(kept, 1 / clusters.spread(clusters.sum(kept * 1))[kept])
        return self.batch.keep_rows(kept)


@dataclass(frozen=True, eq=False)
class _Done:
    """Held-out predictions and their general level, for the ensemble, the best candidate and each one."""

    fit: OuterFit
    predictions: Array
    levels: Array


def _outer_fold(work: _Work, fold: int) -> _Done:
    training, plan = work.training(fold), replace(work.plan, seed=work.plan.seed + fold + 1)
    folds = [
        balanced_folds(training.sample, work.inner, work.plan.seed, repeat=each)
        for each in range(work.repeats)
    ]
    ensemble, fitted = fit_ensemble(training.sample, plan, folds)
    best = weigh(fitted.predictions, training.sample, replace(plan.scoring, metalearner=discrete))[0]
    fit = OuterFit(
        ensemble, know_training(ensemble, plan, training, fitted.predictions) if work.by_row else None
    )

    def predict(part: Batch) -> Array:
        clusters = part.sample.clusters
        candidates = ensemble.candidates(part.sample.covariates, clusters, np.ones(len(ensemble.fits)))
        as_new = [blend.rows(candidates, clusters) for blend in (ensemble.blend, best)]
        return np.array([*([fit.predict(part)] if work.by_row else []), *as_new, *candidates.T])

    clusters = work.batch.sample.clusters
    live = np.flatnonzero(clusters.totals)
    chosen = np.isin(np.arange(len(clusters)), live[:: 1 + len(live) // _LEVEL_CLUSTERS])
    common = work.batch.keep_rows(clusters.spread(chosen))
    levels = np.average(predict(common), axis=1, weights=common.sample.clusters.weights)
    return _Done(fit, predict(work.batch.keep_rows(work.folds == fold)), levels)
