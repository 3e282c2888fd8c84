"""Nested cross-validation of the ensemble itself, as R's `CV.SuperLearner`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import (
    FEW_UNITS,
    Plan,
    balanced_folds,
    discrete,
    fit_ensemble,
    is_fold_count,
    is_for_rates,
    name_items,
    table_folds,
    weigh,
)
from superlearner_h._estimator import (
    Estimator,
    KnownRows,
    SuperLearner,
    SuperLearnerClassifier,
    check_knowable,
    know,
    plan_of,
    read_data,
)
from superlearner_h._known import Batch
from superlearner_h._support import InputError, check_count, listed, run_tasks, warn

from .evaluation import Evaluation
from .held_out import HeldOut, OuterFit, lines
from .metrics import rankable
from .shares import ShareEvaluation
from .splits import Splits, outer_splits

_ROUGH = (
    "With so few clusters, the folds' fits differ in more than their level, so the AUC and the calibration "
    "slope are rough, and their standard errors too small. Compare predictors by their risks."
)
_BY_ROW = (
    "Rows were held out, and their clusters' other rows were known. Only 'ensemble' uses those: 'as_new' is "
    "the same without them."
)
_BY_TIME = (
    "'ensemble' forecasts from each cluster's earlier rows, 'last_value' carries the last of them forward, "
    "and 'as_new' is the ensemble without them."
)
# Every fold's fit predicts the same clusters, at most this many, to show its general level.
_LEVEL_CLUSTERS = 1000


def evaluate(
    ensemble: SuperLearner | SuperLearnerClassifier,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    cv: Any = None,
) -> Evaluation:
    """Fit the whole ensemble on each outer training set, and score it on what was left out.

    That is whole clusters or, if the ensemble has `known_clusters=True`, rows of clusters that it knows. With
    `time`, it trains on the past and scores the future.

    Args:
        ensemble: The settings to evaluate. It need not be fitted, and is not changed.
        X: As in `SuperLearner.fit`.
        y: Likewise.
        groups: Likewise.
        sample_weight: Likewise.
        cv: A number of outer folds, a fold label per row (-1 is never held out), or any splitter or list of
            (train, test) positions, which is used as given. `None` is the ensemble's own folds of clusters if
            you laid them out, and otherwise 10. With `time`, a number counts the origins of forecasts through
            the last third of the times, and `None` is 3. Inner folds are always built anew.
    """
    if not isinstance(ensemble, Estimator):
        raise InputError(
            f"evaluate takes a SuperLearner, not a {type(ensemble).__name__}. Put it in one's library."
        )
    table = read_data(ensemble, X, y, groups, sample_weight)
    sample, inner = table.sample, ensemble.cv
    plan, by_row = plan_of(ensemble, sample), bool(ensemble.known_clusters)
    check_count("repeats", ensemble.repeats, 1)
    if not is_fold_count(inner):
        cv = inner if cv is None and not by_row else cv
        inner = len(table_folds(table, inner, 1, plan.seed)[1])
    if by_row:
        check_knowable(table, plan)
    splits = outer_splits(table, cv, plan.seed, by_row=by_row)
    rates, equal_clusters = is_for_rates(plan.scoring.loss), table.weight_unit is None
    work = _Work(
        Batch.of(table, rates=rates),
        splits,
        plan,
        inner,
        ensemble.repeats,
        by_row,
        equal_clusters,
        table.time_feature,
    )
    tasks = range(len(splits.scored))
    done = run_tasks(_outer_fold, work, tasks, n_jobs=plan.n_jobs, rows=len(table.index), label="Evaluating")

    ensembles = [each.fit.ensemble for each in done]
    scored = table.keep_rows(splits.scored.sum(axis=0))
    held_out = HeldOut(
        Batch.of(scored, rates=rates), np.nonzero(splits.scored.T)[1], [each.fit for each in done]
    )
    blends = ["ensemble", *["last_value"] * (table.clock is not None), *["as_new"] * by_row, "discrete"]
    working = [name for name in plan.library if all(name in each.fits for each in ensembles)]
    columns = [
        [*range(len(blends)), *(len(blends) + list(each.fits).index(name) for name in working)]
        for each in ensembles
    ]
    values = held_out.gather([each.predictions[kept] for each, kept in zip(done, columns, strict=True)])
    levels = np.stack([each.levels[kept] for each, kept in zip(done, columns, strict=True)], axis=-1)
    for message in dict.fromkeys(note for each in ensembles for note in each.warnings):
        warn(message)
    notes = [*table.notes, *splits.notes, *(note for each in ensembles for note in each.notes)]
    if by_row:
        notes.append(_BY_ROW if table.clock is None else _BY_TIME)
    elif (sample.is_binary or sample.has_shares) and len(sample.clusters) <= FEW_UNITS:
        notes.append(_ROUGH)
    if table.classes is not None and sample.has_shares:
        rare = table.classes[~rankable(scored.sample.outcome, scored.sample.clusters)]
        notes += [f"The AUC leaves out {listed(rare)}, with under ten rows or in one cluster."] * bool(
            len(rare)
        )
    predictors = name_items([(name, None) for name in [*blends, *working]])
    predictions, fold_levels = (dict(zip(predictors, each, strict=True)) for each in (values, levels))
    kind = ShareEvaluation if sample.has_shares else Evaluation
    return kind(tuple(dict.fromkeys(notes)), scored, plan, held_out, predictions, fold_levels)


@dataclass(frozen=True, eq=False)
class _Work:
    """With `equal_clusters`, the user gave no weights."""

    batch: Batch
    splits: Splits
    plan: Plan
    inner: int | None
    repeats: int
    by_row: bool
    equal_clusters: bool
    time_feature: int | None

    def training(self, fold: int) -> Batch:
        kept, clusters = self.splits.training[fold], self.batch.sample.clusters
        if self.equal_clusters and clusters.differs(kept).any():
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
    fit = OuterFit(ensemble)
    if work.by_row:
        fit = OuterFit(ensemble, *know(ensemble, plan, training, fitted.predictions, work.time_feature)[:2])

    def predict(part: Batch) -> Array:
        """Return predictors × lines × rows."""
        clusters = part.sample.clusters
        candidates = ensemble.candidates(part.sample.covariates, clusters, np.ones(len(ensemble.fits)))
        found = [lines(blend, blend.by_level(candidates, clusters)) for blend in (ensemble.blend, best)]
        if fit.known is not None:
            known = KnownRows.predict(ensemble, fit.known, fit.forecaster, part)
            found = [known.rows.T, *[known.last] * (fit.forecaster is not None), *found]
        return np.array(np.broadcast_arrays(*found, *candidates.T))

    clusters = work.batch.sample.clusters
    live = np.flatnonzero(clusters.totals)
    chosen = np.isin(np.arange(len(clusters)), live[:: 1 + len(live) // _LEVEL_CLUSTERS])
    common = work.batch.keep_rows(clusters.spread(chosen))
    levels = np.average(predict(common), axis=-1, weights=common.sample.clusters.weights)
    return _Done(fit, predict(work.batch.keep_rows(work.splits.scored[fold])), levels)
