"""How far clusters differ, by empirical Bayes on the ensemble's out-of-fold residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from superlearner_h._data import Array, Sample

from .basis import Basis
from .batch import Batch
from .effects import Effects, Evidence

_STEPS = 10
_LONGEST_STRIDE = 8
_SETTLED = 1e-3
# Limits on clusters × columns²: for finding the variances, and, per row, for the evidence that is kept.
_MOST_STUDIED = 300_000
_KEPT_PER_ROW = 16
_MOST_ROWS = 200_000
# A column on which a cluster's rows have less say than this is dropped.
_LEAST_SAY = 0.003
_SCORES = 1000
# Out-of-fold residuals overstate how far slopes differ, since the final fit learns a part of that.
_SLOPE_SHRINKAGE = 0.8


@dataclass(frozen=True, eq=False)
class Prior:
    """The standard deviations of the effects, in units of the rows' own `noise`. It names no cluster.

    `scores` are sorted errors of rows predicted from their cluster's others, each over its predicted size.
    With `rates`, weights are times. Training rows have a mean squared residual below `telltale`, and
    others above it, if the ensemble memorizes them.
    """

    basis: Basis
    scales: Array
    subcluster_scale: float
    noise: float
    scores: Array
    rates: bool
    telltale: float = 0.0

    @classmethod
    def fit(
        cls, batch: Batch, predicted: Array, residuals: Array, variance: tuple[float, ...], rates: bool
    ) -> "Prior":
        """Maximize the residuals' likelihood, on an even sample of the clusters if they are many."""
        whole, rows = batch.sample, len(predicted)
        sample, kept = _thinned(whole, rows / _MOST_ROWS)
        basis = Basis.choose(sample, predicted[kept], residuals[kept], variance)
        cells = len(whole.clusters.levels[-1]) * len(basis.sources) ** 2
        sample, kept = _thinned(whole, max(rows / _MOST_ROWS, cells / _MOST_STUDIED))
        columns = basis.columns(sample.covariates.values, predicted[kept])
        precisions, residuals, clusters = batch.precisions[kept], residuals[kept], sample.clusters

        evidence = Evidence.gather(clusters, columns, precisions, residuals)
        weights = precisions / columns[:, 0]
        nested = clusters.branches and len(clusters.levels[-1]) < len(residuals)
        start = float(np.mean(weights * columns[:, 0] ** 2) ** -0.5)
        scales, inner, noise, effects = _maximize(
            evidence, basis.groups, float(weights @ residuals**2), len(residuals), start, nested
        )

        finest = clusters.levels[-1]
        places = clusters.spread(np.arange(len(clusters))), finest.spread(np.arange(len(finest)))
        leverages = weights * effects.variances(columns, *places, np.arange(len(residuals)))
        errors = np.abs(residuals - effects.at(columns, *places)) / (noise or 1)
        scores = np.sort(errors * np.sqrt(weights / np.maximum(1 - leverages, 1e-12)))
        scores = scores[np.unique(np.linspace(0, len(scores) - 1, _SCORES).round().astype(int))]

        says = 1 - effects.covariances.diagonal(axis1=1, axis2=2).mean(axis=0) / scales**2
        room = int(np.sqrt(_KEPT_PER_ROW * max(rows, _MOST_STUDIED) / len(whole.clusters)))
        ranked = 1 + np.argsort(-says[1:], kind="stable")[: room - 1]
        used = np.sort(np.append(0, ranked[says[ranked] > _LEAST_SAY]))
        scales[1:] *= _SLOPE_SHRINKAGE
        return cls(basis.keep(used), scales[used], inner, noise, scores, rates)

    def gather(self, batch: Batch, predicted: Array, residuals: Array) -> Evidence:
        """Return the evidence in a batch's residuals."""
        columns = self.basis.columns(batch.sample.covariates.values, predicted)
        return Evidence.gather(batch.sample.clusters, columns, batch.precisions, residuals)

    def solve(self, evidence: Evidence) -> Effects:
        """Return the effects that this evidence shows."""
        return Effects.solve(evidence, self.scales, self.subcluster_scale)

    def spreads(self, effects: Effects, columns: Array, batch: Batch, places: list[Array]) -> Array:
        """Return the standard deviation of each row's error, from its effects' doubt and its own noise."""
        clusters = batch.sample.clusters
        at = clusters.spread(places[0]), clusters.levels[-1].spread(places[-1])
        variances = effects.variances(columns, *at, np.arange(len(columns)))
        return (self.noise or 1) * np.sqrt(variances + columns[:, 0] / batch.row_precisions)

    def multipliers(self, sizes: Array, confidence: float) -> Array:
        """Return a half-width in standard errors: that of the scores for one row, and normal for many."""
        count, normal = len(self.scores), ndtri((1 + confidence) / 2)
        single = np.quantile(self.scores, min(confidence * (count + 1) / count, 1))
        if confidence * (count + 1) > count:  # further out than the scores reach
            single = max(single, normal)
        return normal + (single - normal) / sizes


def _thinned(sample: Sample, factor: float) -> tuple[Sample, Array]:
    """Keep one cluster in `factor`, but enough to learn from. Their stored order is as good as random."""
    clusters = sample.clusters
    informative = np.flatnonzero(clusters.sizes > 1)
    step = min(int(factor), len(informative) // 200)
    if step < 2:
        return sample, np.arange(len(sample.outcome))
    return sample.take(informative[::step]), clusters.rows(informative[::step])


def _maximize(
    evidence: Evidence, groups: Array, squares: float, rows: int, start: float, nested: bool
) -> tuple[Array, float, float, Effects]:
    """Take MacKay's fixed-point steps, until no column's say moves by more than `_SETTLED`.

    A variance becomes its effects' sum of squares over the say that the data had in them. That of a level
    gets one more square (a prior density proportional to its scale), so that it never comes out as zero.
    A scale that creeps one way, as a needless one does toward zero, takes longer and longer strides.
    """
    count, inner = len(evidence.grams), start / 2 if nested else 0.0
    scales = start * np.where(groups == 0, 1, 0.6 / np.sqrt(len(groups)))
    tiny, before, last, strides = 1e-12, np.full(1, np.inf), np.zeros(1), np.ones(1)
    for step in range(_STEPS + 1):
        effects = Effects.solve(evidence, scales, inner)
        variance = max(squares - effects.explained, tiny * squares) / rows
        says = np.bincount(
            groups, count - effects.covariances.diagonal(axis1=1, axis2=2).sum(axis=0) / scales**2
        )
        if not variance or step == _STEPS or np.abs(says - before).max() < _SETTLED * count:
            break
        sizes = np.bincount(groups, np.sum(effects.clusters**2, axis=0) / (variance * scales**2))
        sizes[0] += count > 2
        moves = np.log(np.maximum(sizes, tiny) / np.maximum(says, tiny)) / 2
        creeping = (moves * last > 0) & (np.abs(moves) > np.abs(last) / 2)
        strides = np.where(creeping, np.minimum(2 * strides, _LONGEST_STRIDE), 1)
        factors = np.exp((moves * strides).clip(-2, 2))
        scales, before, last = (scales * factors[groups]).clip(1e-5 * start, 1e5 * start), says, moves
        if nested:
            slopes = effects.slopes[:-1]
            shared = np.einsum(
                "ca,cab,cb->", slopes, effects.covariances[evidence.owners], slopes, optimize=True
            )
            say = len(slopes) - (effects.doubts[:-1].sum() + shared) / inner**2
            size = np.sum(effects.subclusters**2) / (variance * inner**2) + (count > 2)
            inner = float(np.clip(inner * np.sqrt(size / max(say, tiny)), 1e-5 * start, 1e5 * start))
    return scales, inner, float(np.sqrt(variance)), effects
