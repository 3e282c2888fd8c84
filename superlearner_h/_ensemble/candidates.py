"""Candidates: a learner, the level at which it is fitted, and the columns it sees."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from superlearner_h._data import (
    CATEGORIES,
    COMPLETE_CATEGORIES,
    OWN,
    Array,
    Clusters,
    Covariates,
    Sample,
    is_text,
)
from superlearner_h._support import as_names

from .inputs import Inputs, Override
from .learners import (
    Constant,
    category_keys,
    fit_folds,
    fit_learner,
    fit_shares,
    is_regression,
    offers_folds,
    predict_mean,
    predict_shares,
    tuned,
    with_numbered_weights,
)


class ClusterLevel(BaseEstimator):
    """Fit the cluster's mean outcome (Y^c) on the cluster means of the encoded columns.

    Args:
        estimator: Any scikit-learn regressor, classifier, pipeline or search.
        columns: Your columns, by their names before encoding. `None` is all and `[]` is none.
        level: With three levels, the subclusters' column, or `"subcluster"`, to fit their means instead.
    """

    level: Any = None  # for models saved without it

    def __init__(
        self, estimator: Any, columns: Sequence[Hashable] | None = None, *, level: Any = None
    ) -> None:
        self.estimator = estimator
        self.columns = columns
        self.level = level


class Pooled(BaseEstimator):
    """Fit individual outcomes on individual rows. A cluster's prediction is the α-weighted mean of its rows'.

    Args:
        estimator: Any scikit-learn regressor, classifier, pipeline or search.
        columns: Your columns, by their names before encoding. `None` is all and `[]` is none.
        context: Add the cluster means of the columns that vary within clusters, and with three levels the
            subcluster means too.
        encode: `False` gives the learner a data frame of your own columns, with their names, categories
            and missing values.
    """

    encode = True  # for models saved without it

    def __init__(
        self,
        estimator: Any,
        columns: Sequence[Hashable] | None = None,
        context: bool = False,
        *,
        encode: bool = True,
    ) -> None:
        self.estimator = estimator
        self.columns = columns
        self.context = context
        self.encode = encode


Candidate = ClusterLevel | Pooled


def level_of(candidate: Candidate) -> str:
    """Name a candidate's level as summaries show it."""
    if isinstance(candidate, ClusterLevel):
        return "cluster" if candidate.level is None else str(candidate.level)
    return "pooled+context" if candidate.context else "pooled"


def columns_of(candidate: Candidate) -> list[Hashable] | None:
    """Return the columns that a candidate asks for."""
    return None if candidate.columns is None else as_names(candidate.columns)


def is_raw(candidate: Candidate) -> bool:
    """Tell whether a candidate takes the user's own columns."""
    return isinstance(candidate, Pooled) and not candidate.encode


@dataclass(frozen=True, eq=False)
class FittedCandidate:
    """A candidate after fitting. With `probabilities`, its means come from `predict_proba`.

    With three classes or more, `seen` marks those that it was fitted to.
    """

    design: Inputs
    model: Any
    probabilities: bool
    seen: Array | None = field(default=None, kw_only=True)

    def predict(
        self,
        covariates: Covariates,
        clusters: Clusters,
        chosen: Array | None = None,
        override: Override | None = None,
    ) -> Array:
        """Predict each row of the `chosen` clusters (a mask), with some encoded columns held fixed."""
        kept = np.arange(len(clusters)) if chosen is None else np.flatnonzero(chosen)
        index, groups = kept, kept
        if self.design.pooled:
            groups = kept.repeat(clusters.sizes[kept])
            index = np.arange(len(groups)) if chosen is None else clusters.rows(kept)
        elif self.design.depth:
            index = clusters.members(kept)
            groups = clusters.owners[index]
        inputs = self.design.build(covariates, clusters, index, override or {})
        if self.seen is None:
            predictions = predict_mean(self.model, inputs, groups, probabilities=self.probabilities)
        else:
            predictions = predict_shares(self.model, inputs, groups, self.seen)
        if self.design.pooled:
            return predictions
        return predictions.repeat(clusters.levels[self.design.depth].sizes[index], axis=0)


def as_regression(candidate: Candidate, fit: FittedCandidate) -> Candidate | None:
    """Return the candidate at the tuning that this fit chose, if it is a mean or has coefficients."""
    if not (isinstance(fit.model, Constant) or is_regression(fit.model)):
        return None
    if (estimator := tuned(fit.model)) is None:
        return candidate
    return type(candidate)(**candidate.get_params(deep=False) | {"estimator": estimator})


def fit_candidate(
    candidate: Candidate, sample: Sample, training: Array, seed: int
) -> tuple[FittedCandidate, list[str]]:
    """Fit on the `training` clusters (a mask). Rows without weight take no part."""
    clusters = sample.clusters
    *first_choices, last_choice = _inputs(candidate, sample, training)
    spread, outcome, weights = _level(last_choice, sample)
    index, estimator, groups = (
        np.flatnonzero(weights * spread(training)),
        candidate.estimator,
        spread(sample.units),
    )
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
        return FittedCandidate(design, learner.model, learner.probabilities, seen=learner.seen), list(
            learner.remarks
        )

    for design in first_choices:
        with suppress(ValueError, TypeError):
            return fit(design)
    return fit(last_choice)


def fit_together(
    candidate: Candidate, design: Inputs, sample: Sample, folds: Array, seed: int
) -> Iterator[tuple[int, FittedCandidate, list[str]]]:
    """Yield what `fit_candidate` would give without each of the clusters' `folds`, and under -1 with all.

    `design` is its `shared_inputs`. Whatever is not yielded is left to `fit_candidate`.
    """
    spread, outcome, weights = _level(design, sample)
    index, estimator = np.flatnonzero(weights), candidate.estimator
    if sample.classes is not None:
        estimator = with_numbered_weights(estimator, sample.classes.tolist(), sample.classes.tolist())
    learners = fit_folds(
        estimator,
        design.matrix(sample.covariates, sample.clusters, index, {}),
        *(each[index] for each in (outcome, weights, spread(sample.units), spread(folds))),
        protected=len(sample.features([])),
        seed=seed,
    )
    for fold, learner in learners:
        yield fold, FittedCandidate(design, learner.model, learner.probabilities), list(learner.remarks)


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
    return design if learned.isdisjoint(design.features) else None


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
    if sample.context and isinstance(candidate, Pooled) and candidate.context:
        names += [mean for name in names for mean in sample.context.get(name, ())]
    whole = [index for name in names for index in covariates.positions[name]]
    features = [index for index in whole if index not in covariates.codes.values()]
    if isinstance(candidate, ClusterLevel):
        return [Inputs(False, features, [], fill, depth=int(candidate.level is not None))]
    context, *inner = (
        [feature for feature in features if candidate.context and level.varies[feature]]
        for level in covariates.levels
    )
    design = Inputs(True, features, context, fill, subcontext=inner[0] if clusters.branches else [])
    if candidate.encode:
        return [design]
    forms = [OWN]
    if category_keys(candidate.estimator):
        forms = [COMPLETE_CATEGORIES]
    elif any(is_text(column) and column.name in names for column in covariates.columns):
        forms.append(CATEGORIES)
    return [replace(design, features=whole, form=form, names=names) for form in forms]
