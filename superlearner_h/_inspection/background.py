"""A few synthetic rows that stand for the training data when a covariate is left out."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import Ensemble

_MOST_ROWS, _LEAST_SLICE = 64, 5


@dataclass(frozen=True, eq=False)
class Background:
    """Rows × encoded columns: the rows' own `values`, and the `means` of their clusters at each level.

    Each of the user's columns is sorted, and cut into slices of equal weight. A row holds the means of one
    slice of each column, so the columns keep their means exactly, and no row is anyone's. The slices are
    paired to keep the columns' rank correlations, after Iman and Conover.
    """

    values: Array
    means: list[Array]

    @classmethod
    def of(cls, ensemble: Ensemble, sample: Sample) -> "Background":
        """Summarize the rows that the ensemble was fitted to."""
        clusters, fill = sample.clusters, ensemble.fill
        covariates, live = (
            ensemble.effects.fill(sample.covariates, clusters),
            np.flatnonzero(clusters.weights),
        )
        count, weights = int(np.clip(len(live) // _LEAST_SLICE, 1, _MOST_ROWS)), clusters.weights[live]
        owners = [level.spread(np.arange(len(level)))[live] for level in clusters.levels]
        means = [level.imputed_means(fill) for level in covariates.levels]
        tables, ranks = (
            np.empty((1 + len(means), count, len(fill))),
            np.zeros((len(covariates.columns), len(live))),
        )
        for column, rank in zip(covariates.columns, ranks, strict=True):
            if not (features := np.array(covariates.positions[column.name])).size:
                continue
            block = covariates.values[np.ix_(live, features)]
            imputed = np.where(np.isnan(block), fill[features], block)
            keys = imputed[:, 1] if column.effects else imputed @ np.arange(1, 1 + len(features))
            keys = keys if column.levels is not None else np.nan_to_num(block[:, 0], nan=np.inf)
            order, rank[:] = np.argsort(keys, kind="stable"), np.searchsorted(np.sort(keys), keys)
            blocks = [imputed, *(each[np.ix_(at, features)] for each, at in zip(means, owners, strict=True))]
            for table, each in zip(tables, blocks, strict=True):
                table[:, features] = _slice_means(each[order], weights[order], count)
            if ensemble.has_raw and (
                column.levels is not None or column.missing
            ):  # it needs whole categories
                middles = np.searchsorted(
                    np.cumsum(weights[order]), (np.arange(count) + 0.5) / count * weights.sum()
                )
                tables[0][:, features] = block[order[middles]]
        for places, slices in zip(covariates.positions.values(), _paired(ranks, count), strict=True):
            tables[:, :, places] = tables[:, :, places][:, slices]
        return cls(tables[0], list(tables[1:]))

    @classmethod
    def average(cls, ensemble: Ensemble) -> "Background":
        """Return the average row alone, for a model that holds nothing more."""
        row = ensemble.fill[None]
        return cls(row, [row] * (len(ensemble.blend.parts) - 1))


def _slice_means(values: Array, weights: Array, count: int) -> Array:
    """Cut the rows into `count` runs of equal weight. A row that lies across a cut counts in both."""
    masses = np.append(0, np.cumsum(weights)) / weights.sum() * count
    cuts = np.arange(count + 1)
    firsts = np.searchsorted(masses, cuts[:-1], side="right") - 1
    means = []
    for cut, first, end in zip(cuts, firsts, np.searchsorted(masses, cuts[1:]), strict=False):
        shares = np.diff(masses[first : end + 1].clip(cut, cut + 1))
        # A slice of one value has exactly that mean, which a tree's split may need.
        means.append(values[first] + shares @ (values[first:end] - values[first]))
    return np.array(means)


def _paired(ranks: Array, count: int) -> Array:
    """Return, for each column of `ranks`, the slice that each of `count` rows gets."""
    ranks = ranks - ranks.mean(axis=1, keepdims=True)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
    variances, axes = np.linalg.eigh(ranks @ ranks.T)
    noise = np.random.default_rng(0).normal(size=(len(ranks), count))
    left, _, right = np.linalg.svd(noise - noise.mean(axis=1, keepdims=True), full_matrices=False)
    scores = (axes * np.sqrt(variances.clip(0))) @ axes.T @ left @ right
    return np.argsort(np.argsort(scores.round(9), axis=1, kind="stable"), axis=1)
