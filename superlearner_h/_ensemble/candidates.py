"""Candidates: a learner, the level at which it is fitted, and the columns it sees."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from superlearner_h._data import Array, Clusters, Covariates, Sample
from superlearner_h._support import as_names

from .learners import fit_learner, predict_mean

Override = Mapping[int, float]


class ClusterLevel(BaseEstimator):
    """Fit the cluster's mean outcome (Y^c) on the cluster means of the encoded columns.

    Args:
        estimator: Any scikit-learn regressor, classifier, pipeline or search.
        columns: Your columns, by their names before encoding. `None` is all and `[]` is none.
    """

    def __init__(self, estimator: Any, columns: Sequence[Hashable] | None = None) -> None:
        self.estimator = estimator
        self.columns = columns


class Pooled(BaseEstimator):
    """Fit individual outcomes on individual rows. A cluster's prediction is the α-weighted mean of its rows'.

    Args:
        estimator: Any scikit-learn regressor, classifier, pipeline or search.
        columns: Your columns, by their names before encoding. `None` is all and `[]` is none.
        context: Add the cluster means of the columns that vary within clusters.
    """

    def __init__(
        self, estimator: Any, columns: Sequence[Hashable] | None = None, context: bool = False
    ) -> None:
        self.estimator = estimator
        self.columns = columns
        self.context = context


Candidate = ClusterLevel | Pooled


def level_of(candidate: Candidate) -> str:
    """Name a candidate's level as summaries show it."""
    if isinstance(candidate, ClusterLevel):
        return "cluster"
    return "pooled+context" if candidate.context else "pooled"


def columns_of(candidate: Candidate) -> list[Hashable] | None:
    """Return the columns that a candidate asks for."""
    return None if candidate.columns is None else as_names(candidate.columns)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The encoded columns that a learner sees, and the values that stand in for missing ones."""

    pooled: bool
    features: list[int]
    context: list[int]
    fill: Array

    def matrix(self, covariates: Covariates, clusters: Clusters, index: Array, override: Override) -> Array:
        """Build the learner's input for the rows (if pooled) or clusters in `index`, which increases."""

        def gather(column: Array, out: Array) -> None:
            if len(column) == len(index):
                out[:] = column
            else:
                column.take(index, out=out, mode="clip")

        matrix = np.empty((len(self.features) + len(self.context), len(index)))
        for out, feature in zip(matrix, self.features, strict=False):
            if feature in override:
                out[:] = override[feature]
            elif not self.pooled:
                gather(covariates.cluster_column(feature, self.fill), out)
            else:
                gather(covariates.values[:, feature], out)
                if feature in covariates.gaps:
                    out[np.isnan(out)] = self.fill[feature]
        for out, feature in zip(matrix[len(self.features) :], self.context, strict=True):
            gather(clusters.spread(covariates.cluster_column(feature, self.fill)), out)
        return matrix.T


@dataclass(frozen=True, eq=False)
class FittedCandidate:
    """A candidate after fitting. With `probabilities`, its means come from `predict_proba`."""

    design: Inputs
    model: Any
    probabilities: bool

    def predict(
        self,
        covariates: Covariates,
        clusters: Clusters,
        chosen: Array | None = None,
        override: Override | None = None,
    ) -> Array:
        """Predict each row of the `chosen` clusters (a mask), with some encoded columns held fixed."""
        kept = np.arange(len(clusters)) if chosen is None else np.flatnonzero(chosen)
        sizes, index, groups = clusters.sizes[kept], kept, kept
        if self.design.pooled:
            groups = kept.repeat(sizes)
            index = np.arange(len(groups)) if chosen is None else clusters.rows(kept)
        matrix = self.design.matrix(covariates, clusters, index, override or {})
        predictions = predict_mean(self.model, matrix, groups, probabilities=self.probabilities)
        return predictions if self.design.pooled else predictions.repeat(sizes)


def fit_candidate(
    candidate: Candidate, sample: Sample, training: Array, seed: int
) -> tuple[FittedCandidate, list[str]]:
    """Fit on the `training` clusters (a mask). Rows without weight take no part."""
    covariates, clusters = sample.covariates, sample.clusters
    features = sample.features(columns_of(candidate))
    totals = clusters.totals * training
    pooled = isinstance(candidate, Pooled)
    context = (
        [feature for feature in features if covariates.varies[feature]]
        if pooled and candidate.context
        else []
    )
    design = Inputs(pooled, features, context, covariates.fill_values(totals))
    if pooled:
        weights = clusters.weights * clusters.spread(training)
        outcome, groups = sample.outcome, clusters.spread(sample.units)
    else:
        weights, outcome, groups = totals, sample.cluster_outcome, sample.units
    index = np.flatnonzero(weights)
    learner = fit_learner(
        candidate.estimator,
        design.matrix(covariates, clusters, index, {}),
        outcome[index],
        weights[index],
        groups[index],
        protected=len(sample.features([])),
        seed=seed,
    )
    return FittedCandidate(design, learner.model, learner.probabilities), list(learner.remarks)
