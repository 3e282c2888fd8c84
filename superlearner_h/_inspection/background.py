"""What stands for the training data when a covariate is left out: each column's distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, Column, Sample, membership
from superlearner_h._ensemble import Ensemble

_MOST_ROWS, _LEAST_SLICE, _FEW_VALUES = 64, 5, 20


@dataclass(frozen=True, eq=False)
class Marginal:
    """A column's distribution: its categories or few values, or else the means of slices of equal weight.

    `tables` is kinds × points × its encoded columns. The kinds are the points' own values, and then the mean
    of their rows' cluster means at each level. `picks` are the points that the background rows have.
    """

    shares: Array
    tables: Array
    picks: Array


@dataclass(frozen=True, eq=False)
class Background:
    """A `Marginal` for each of the user's columns. Its rows are synthetic, and none is anyone's."""

    marginals: list[Marginal]

    @classmethod
    def of(cls, ensemble: Ensemble, sample: Sample) -> "Background":
        """Summarize the rows that the ensemble was fitted to."""
        clusters = sample.clusters
        covariates, live = (
            ensemble.effects.fill(sample.covariates, clusters),
            np.flatnonzero(clusters.weights),
        )
        count = int(np.clip(len(live) // _LEAST_SLICE, 1, _MOST_ROWS))
        weights = clusters.weights[live] / clusters.weights.sum()
        owners = [
            membership(level.spread(np.arange(len(level)))[live], len(level)) for level in clusters.levels
        ]
        means = [level.imputed_means(ensemble.fill) for level in covariates.levels]
        found, ranks = [], np.empty((len(covariates.columns), len(live)))
        for column, rank in zip(covariates.columns, ranks, strict=True):
            features = np.array(covariates.positions[column.name], dtype=int)
            block = covariates.values[np.ix_(live, features)]
            members, values = _points(column, block, weights, count)
            shares = np.asarray(members.sum(axis=1)).ravel()
            averages = [
                members @ owner @ each[:, features] for owner, each in zip(owners, means, strict=True)
            ]
            found.append((shares, np.array([values, *(each / shares[:, None] for each in averages)])))
            rank[:] = members.T @ (np.cumsum(shares) - shares / 2) / weights
        marginals = [
            Marginal(shares, tables, np.searchsorted(np.cumsum(shares), (places + 0.5) / count))
            for (shares, tables), places in zip(found, _paired(ranks, count), strict=True)
        ]
        return cls(marginals)

    @classmethod
    def average(cls, ensemble: Ensemble, columns: tuple[Column, ...]) -> "Background":
        """Return the average row alone, for a model that holds nothing more."""
        parts = np.split(ensemble.fill, np.cumsum([len(column.features) for column in columns]))[:-1]
        kinds = len(ensemble.blend.parts)
        return cls([Marginal(np.ones(1), np.tile(part, (kinds, 1, 1)), np.zeros(1, int)) for part in parts])

    def rows(self, kinds: int) -> Array:
        """Return kinds × rows × encoded columns."""
        tables = [each.tables[:, each.picks] for each in self.marginals]
        return np.concatenate(tables, axis=2) if tables else np.empty((kinds, 1, 0))


def _points(column: Column, block: Array, weights: Array, count: int) -> tuple[sparse.csr_matrix, Array]:
    """Return points × rows, with the weight that each row gives to each, and the points' encoded values."""
    is_dummies = column.levels is not None and not column.effects
    keys = block @ np.arange(1, 1 + block.shape[1]) if is_dummies else block[:, 0]
    distinct, firsts, points = np.unique(keys, return_index=True, return_inverse=True)
    if column.levels is not None or len(distinct) <= min(_FEW_VALUES, len(keys) / _LEAST_SLICE):
        order = np.argsort(block[firsts, 1], kind="stable") if column.effects else np.arange(len(firsts))
        members = membership(points, len(firsts)).T.tocsr()[order]
        return members.multiply(weights).tocsr(), block[firsts[order]]
    missing = np.isnan(keys)
    members = _slices(keys, weights, count)
    values = members @ np.nan_to_num(block) / np.asarray(members.sum(axis=1))
    if not missing.any():
        return members, values
    return sparse.vstack([members, sparse.csr_matrix(weights * missing)], "csr"), np.vstack(
        [values, block[missing][0]]
    )


def _slices(values: Array, weights: Array, count: int) -> sparse.csr_matrix:
    """Cut the observed values into `count` runs of equal weight. A row across a cut counts in both."""
    order = np.argsort(values, kind="stable")[: np.sum(~np.isnan(values))]
    ends = np.cumsum(weights[order])
    cuts = np.linspace(0, ends[-1], count + 1)
    pieces = np.union1d(ends, cuts)
    places = np.searchsorted(cuts, pieces[1:]) - 1, order[np.searchsorted(ends, pieces[1:])]
    return sparse.csr_matrix((np.diff(pieces), places), (count, len(values)))


def _paired(ranks: Array, count: int) -> Array:
    """Order 0 to `count` − 1 for each column, keeping their rank correlations, after Iman and Conover."""
    ranks = (ranks - ranks.mean(axis=1, keepdims=True)).round(9)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
    variances, axes = np.linalg.eigh(ranks @ ranks.T)
    noise = np.random.default_rng(0).normal(size=(len(ranks), count))
    left, _, right = np.linalg.svd(noise - noise.mean(axis=1, keepdims=True), full_matrices=False)
    scores = (axes * np.sqrt(variances.clip(0))) @ axes.T @ left @ right
    return np.argsort(np.argsort(scores.round(9), axis=1, kind="stable"), axis=1)
