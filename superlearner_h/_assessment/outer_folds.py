"""Nested cross-validation of the ensemble itself, as R's `CV.SuperLearner`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, Sample, read_training
from superlearner_h._ensemble import (
    FEW_UNITS,
    Ensemble,
    Plan,
    balanced_folds,
    capped_note,
    discrete,
    fit_ensemble,
    is_fold_count,
    name_items,
    table_folds,
    weigh,
)
from superlearner_h._estimator import SuperLearner, plan_of
from superlearner_h._support import InputError, check_count, run_tasks, warn

from .evaluation import Evaluation
from .importance import HeldOut

_OUTER_FOLDS = 10
_ROUGH = (
    "With so few clusters, the folds' fits differ in more than their level, so the AUC and the calibration "
    "slope are rough, and their standard errors too small. Compare predictors by their risks."
)
# Every fold's fit predicts the same clusters, at most this many, to show its general level.
_LEVEL_CLUSTERS = 1000


def evaluate(
    ensemble: SuperLearner, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, cv: Any = None
) -> Evaluation:
    """Fit the whole ensemble on each outer training set, and score it on the clusters left out.

    Args:
        ensemble: The settings to evaluate. It need not be fitted, and is not changed.
        X: As in `SuperLearner.fit`.
        y: Likewise.
        groups: Likewise.
        sample_weight: Likewise.
        cv: The outer folds: a number, a splitter or a label per row. `None` is the ensemble's own folds
            if you laid them out, and otherwise 10. Inner folds are always built anew.
    """
    if not isinstance(ensemble, SuperLearner):
        raise InputError(
            f"evaluate takes a SuperLearner, not a {type(ensemble).__name__}. Put it in one's library."
        )
    table, _, _ = read_training(X, y, ensemble.cluster, groups, sample_weight)
    sample, inner = table.sample, ensemble.cv
    plan = plan_of(ensemble, sample)
    check_count("repeats", ensemble.repeats, 1)
    if not is_fold_count(inner):
        cv, inner = inner if cv is None else cv, len(table_folds(table, inner, 1, plan.seed)[1])
    (folds,), _ = table_folds(table, _OUTER_FOLDS if cv is None else cv, 1, plan.seed)
    work = (sample, folds, plan, inner, ensemble.repeats)
    done = run_tasks(
        _outer_fold,
        work,
        range(folds.max() + 1),
        n_jobs=plan.n_jobs,
        rows=len(sample.outcome),
        label="Evaluating",
    )
    ensembles = [each.ensemble for each in done]
    working = [name for name in plan.library if all(name in each.fits for each in ensembles)]
    values, levels = (
        np.empty((2 + len(working), len(sample.outcome))),
        np.empty((2 + len(working), len(done))),
    )
    for fold, each in enumerate(done):
        columns = [0, 1, *(2 + list(each.ensemble.fits).index(name) for name in working)]
        values[:, sample.clusters.spread(folds == fold)] = each.predictions[columns]
        levels[:, fold] = each.levels[columns]
    for message in dict.fromkeys(note for each in ensembles for note in each.warnings):
        warn(message)
    notes = dict.fromkeys(
        [*table.notes, *capped_note(cv, folds), *(note for each in ensembles for note in each.notes)]
    )
    if sample.is_binary and len(sample.clusters) <= FEW_UNITS:
        notes[_ROUGH] = None
    names = name_items([(name, None) for name in ["ensemble", "discrete", *working]])
    predictions, fold_levels = (dict(zip(names, each, strict=True)) for each in (values, levels))
    return Evaluation(tuple(notes), table, plan, HeldOut(sample, folds, ensembles), predictions, fold_levels)


@dataclass(frozen=True, eq=False)
class _OuterFit:
    """Held-out predictions and their general level, for the ensemble, the best candidate and each one."""

    ensemble: Ensemble
    predictions: Array
    levels: Array


def _outer_fold(work: tuple[Sample, Array, Plan, int | None, int], fold: int) -> _OuterFit:
    sample, folds, plan, inner, repeats = work
    training, test = sample.take(np.flatnonzero(folds != fold)), sample.take(np.flatnonzero(folds == fold))
    inner_folds = [balanced_folds(training, inner, plan.seed, repeat=repeat) for repeat in range(repeats)]
    ensemble, fitted = fit_ensemble(training, replace(plan, seed=plan.seed + fold + 1), inner_folds)
    best = weigh(fitted.predictions, training, replace(plan.scoring, metalearner=discrete))[0]

    def predict(part: Sample) -> Array:
        candidates = ensemble.candidates(part.covariates, part.clusters, np.ones(len(ensemble.fits)))
        return np.array(
            [*(blend.rows(candidates, part.clusters) for blend in (ensemble.blend, best)), *candidates.T]
        )

    live = np.flatnonzero(sample.clusters.totals)
    common = sample.take(live[:: 1 + len(live) // _LEVEL_CLUSTERS])
    return _OuterFit(
        ensemble, predict(test), np.average(predict(common), axis=1, weights=common.clusters.weights)
    )
