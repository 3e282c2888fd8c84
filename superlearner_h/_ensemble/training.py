"""Fit a candidate: on one training set, or without each fold in turn."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from superlearner_h._data import (
    CATEGORIES,
    COMPLETE_CATEGORIES,
    OWN,
    Array,
    Clusters,
    Sample,
    is_text,
    rows_by,
    take_rows,
)

from .candidates import Candidate, ClusterLevel, FittedCandidate, columns_of, is_raw, statistics_of
from .contract import check_groups
from .inputs import Inputs, Statistic
from .learners import (
    category_keys,
    fit_learner,
    fit_learners,
    fit_shares,
    offers_folds,
    with_numbered_weights,
)

# The correlation within clusters from which a column counts as another measure of the time.
_WITH_TIME = 0.9


def fit_candidate(
    candidate: Candidate, sample: Sample, training: Array, seed: int
) -> tuple[FittedCandidate, list[str]]:
    """Fit on the `training` clusters (a mask). Rows without weight take no part."""
    clusters = sample.clusters
    *first_choices, last_choice = _inputs(candidate, sample, training)
    spread, outcome, weights = _level(last_choice, sample)
    index = np.flatnonzero(weights * spread(training))
    estimator = candidate.estimator
    groups = spread(sample.units)
    if sample.classes is not None:
        seen = outcome[index].any(axis=0) if sample.has_shares else np.ones(2, dtype=bool)
        estimator = with_numbered_weights(estimator, sample.classes.tolist(), sample.classes[seen].tolist())

    def fit(design: Inputs) -> tuple[FittedCandidate, list[str]]:
        learner = (fit_shares if sample.has_shares else fit_learner)(
            estimator,
            design.build(sample.covariates, clusters, index, {}),
            outcome[index],
            weights[index],
            groups[index],
            protected=len(sample.required if design.form else sample.features([])),
            seed=seed,
        )
        fitted = FittedCandidate(
            design, learner.model, learner.probabilities, seen=learner.seen, first_new_group=sample.n_units
        )
        return fitted, list(learner.remarks)

    for design in first_choices:
        with suppress(ValueError, TypeError):
            return fit(design)
    return fit(last_choice)


def fit_together(
    candidate: Candidate, design: Inputs, sample: Sample, folds: Array, seed: int
) -> Iterator[tuple[int, FittedCandidate, Array, list[str]]]:
    """Yield what `fit_candidate` would give without each of the clusters' `folds`, and under -1 with all.

    Each fit comes with its predictions for that fold's rows, or for all. `design` is the candidate's
    `shared_inputs`. Whatever is not yielded is left to `fit_candidate`.
    """
    covariates, clusters, estimator = sample.covariates, sample.clusters, candidate.estimator
    spread, outcome, weights = _level(design, sample)
    every = design.rows(clusters)[0]
    index = np.flatnonzero(weights)
    groups = spread(sample.units)
    folds = spread(folds)
    if sample.classes is not None:
        estimator = with_numbered_weights(estimator, sample.classes.tolist(), sample.classes.tolist())
    learners = fit_learners(
        estimator,
        design.matrix(covariates, clusters, index, {}),
        *(each[index] for each in (outcome, weights, groups, folds)),
        protected=len(sample.features([])),
        seed=seed,
    )
    inputs, members = None, rows_by(folds, folds.max() + 1)
    for fold, learner in learners:
        if inputs is None:  # not before now, when the learner has freed what it needed to get started
            inputs = design.matrix(covariates, clusters, every, {})
        fit = FittedCandidate(design, learner.model, learner.probabilities, first_new_group=sample.n_units)
        if fold < 0:
            check_groups(fit, sample)
        rows = every if fold < 0 else members[fold]
        predictions = fit.apply(inputs if fold < 0 else take_rows(inputs, rows), groups[rows])
        yield fold, fit, design.spread(predictions, clusters, rows), list(learner.remarks)


def shared_inputs(candidate: Candidate, sample: Sample) -> Inputs | None:
    """Return the inputs with which a candidate can fit all its folds together, if it can.

    Imputed values and the effects of many levels are learned in each fold, so they rule it out.
    """
    if sample.has_shares or is_raw(candidate) or not offers_folds(candidate.estimator):
        return None
    covariates = sample.covariates
    (design,) = _inputs(candidate, sample, np.ones(len(sample.clusters), dtype=bool))
    learned = {
        *covariates.gaps,
        *(index for name in covariates.codes for index in covariates.positions[name]),
    }
    return design if learned.isdisjoint(design.used) else None


def _level(design: Inputs, sample: Sample) -> tuple[Callable[[Array], Array], Array, Array]:
    """Return how to give a learner's rows their clusters' values, and those rows' outcomes and weights."""
    clusters = sample.clusters
    if design.pooled:
        return clusters.spread, sample.outcome, clusters.weights
    if not design.depth:
        return np.asarray, sample.cluster_outcome, clusters.totals
    inner = clusters.levels[1]
    outcome = inner.mean(sample.outcome).clip(sample.outcome.min(), sample.outcome.max())
    return (lambda values: values[clusters.owners]), outcome, inner.totals


def _inputs(candidate: Candidate, sample: Sample, training: Array) -> list[Inputs]:
    """List the inputs to offer in turn. A learner that refuses text gets it as categories."""
    covariates, clusters = sample.covariates, sample.clusters
    names, fill = sample.names(columns_of(candidate)), covariates.fill_values(clusters.totals * training)
    statistics = statistics_of(candidate)
    if sample.context is not None:
        names += _context_columns(candidate, names, sample.context)
        statistics = ["mean"]
    whole = [index for name in names for index in covariates.positions[name]]
    features = [index for index in whole if index not in covariates.codes.values()]
    if isinstance(candidate, ClusterLevel):
        depth = int(candidate.level is not None)
        summaries = _summaries(sample, features, depth, statistics)
        if "mean" not in statistics:
            required = sample.features([])
            varies = covariates.levels[depth].varies
            features = [feature for feature in features if feature in required or not varies[feature]]
        return [Inputs(False, features, [], fill, depth=depth, summaries=summaries)]
    context, *inner = (
        [feature for feature in features if "mean" in statistics and level.varies[feature]]
        for level in covariates.levels
    )
    summaries = _summaries(sample, features, 0, statistics)
    if clusters.branches:
        summaries += _summaries(sample, features, 1, statistics)
    subcontext = inner[0] if clusters.branches else []
    design = Inputs(True, features, context, fill, subcontext=subcontext, summaries=summaries)
    if candidate.encode:
        return [design]
    forms = [OWN]
    if category_keys(candidate.estimator):
        forms = [COMPLETE_CATEGORIES]
    elif any(is_text(column) and column.name in names for column in covariates.columns):
        forms.append(CATEGORIES)
    return [replace(design, features=whole, form=form, names=names) for form in forms]


def _context_columns(
    candidate: Candidate, names: list[Hashable], context: dict[Hashable, dict[Hashable, tuple[Hashable, ...]]]
) -> list[Hashable]:
    """Where each row stands alone, name the columns that hold its real cluster's statistics."""
    statistics = statistics_of(candidate)
    if isinstance(candidate, ClusterLevel):  # whose means are then the row's own values
        statistics = [statistic for statistic in statistics if statistic != "mean"]
    return [added for name in names for statistic in statistics for added in context[statistic].get(name, ())]


def _summaries(
    sample: Sample, features: list[int], depth: int, statistics: list[Statistic]
) -> list[tuple[int, int, Statistic]]:
    """List the statistics other than the mean, of the columns that vary at this depth."""
    if not set(statistics) - {"mean"}:
        return []
    varies = sample.covariates.levels[depth].varies
    varying = [feature for feature in features if varies[feature] and not _keeps_time(sample, feature)]
    return [
        (depth, feature, statistic) for statistic in statistics if statistic != "mean" for feature in varying
    ]


def _keeps_time(sample: Sample, feature: int) -> bool:
    """Tell whether a column moves with the time, as an age does.

    Its summaries would only retrace how long a cluster was followed, and extrapolate wildly.
    """
    if sample.time is None:
        return False
    values = sample.covariates.values[:, [feature, sample.covariates.positions[sample.time][0]]]
    seen = ~np.isnan(values).any(axis=1)
    clusters = Clusters(sample.clusters.sizes, np.where(seen, 1.0, 0.0))
    column, times = (seen * clusters.deviations(np.nan_to_num(each)) for each in values.T)
    return bool(abs(column @ times) > _WITH_TIME * np.linalg.norm(column) * np.linalg.norm(times))
