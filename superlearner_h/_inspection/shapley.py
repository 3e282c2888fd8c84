"""Shapley values of the ensemble's predictions for rows.

A player is one of the user's columns, with its cluster means. One that is left out takes a background row's
value in every row of the cluster, and the ensemble then predicts as it always does.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import comb

from superlearner_h._data import Array, Clusters, Covariates
from superlearner_h._ensemble import Ensemble
from superlearner_h._support import run_tasks

from .background import Background, Marginal

_MOST_EXACT = 5
_ORDERS = 64
_ROWS_AT_ONCE, _CELLS_AT_ONCE = 50_000, 2_000_000
_TASKS = 16


@dataclass(frozen=True, eq=False)
class _Coalitions:
    """For each one, its background row, the players that are `present`, and its `factors` in each value."""

    rows: Array
    present: Array
    factors: Array

    @classmethod
    def every(cls, players: int, backgrounds: int) -> "_Coalitions":
        present = (np.arange(2**players)[:, None] >> np.arange(players)) % 2 > 0
        others = present.sum(axis=1, keepdims=True) - present
        factors = np.where(present, 1, -1) / (players * comb(players - 1, others) * backgrounds)
        rows = np.arange(backgrounds).repeat(len(present))
        return cls(rows, np.tile(present, (backgrounds, 1)), np.tile(factors, (backgrounds, 1)))

    @classmethod
    def sampled(cls, players: int, backgrounds: int) -> "_Coalitions":
        """Add the players in random orders and in their reverses, which is exact for interactions of two."""
        ranks = np.random.default_rng(0).permuted(np.tile(np.arange(players), (_ORDERS, 1)), axis=1)
        count = _ORDERS // backgrounds * backgrounds
        ranks = np.concatenate([ranks[:count], players - 1 - ranks[:count]])[:, None, :]
        sizes = np.arange(players + 1)[None, :, None]
        factors = ((ranks == sizes - 1) * 1 - (ranks == sizes)) / len(ranks)
        rows = (np.arange(len(ranks)) % backgrounds).repeat(players + 1)
        return cls(rows, (ranks < sizes).reshape(-1, players), factors.reshape(-1, players))


@dataclass(frozen=True, eq=False)
class _Game:
    """`background` is as from `Background.rows`, and `members` is players × encoded columns.

    Rows that are `known` owe nothing to the others passed.
    """

    ensemble: Ensemble
    background: Array
    covariates: Covariates
    clusters: Clusters
    known: Array
    members: Array
    coalitions: _Coalitions

    def play(self, chosen: Array) -> Array:
        """Return rows (× classes) × players: what the `chosen` coalitions add to the values."""
        cells = len(self.known) * max(self.members.shape[1], 1)
        step = max(min(_ROWS_AT_ONCE // len(self.known), _CELLS_AT_ONCE // cells), 1)
        parts = (chosen[start : start + step] for start in range(0, len(chosen), step))
        return np.asarray(sum(self._predict(part).T @ self.coalitions.factors[part] for part in parts))

    def _predict(self, chosen: Array) -> Array:
        """Return coalitions × classes × rows, or coalitions × rows, from copies of the data in one table."""
        absent, rows = ~self.coalitions.present[chosen] @ self.members, self.coalitions.rows[chosen]

        def mixed(own: Array, other: Array) -> Array:
            return (
                np.where(absent.T[:, :, None], other[rows].T[:, :, None], own.T[:, None])
                .reshape(own.shape[1], len(own) * len(chosen))
                .T
            )

        values, fill = mixed(self.covariates.values, self.background[0]), self.ensemble.fill
        means = [
            mixed(level.imputed_means(fill), other)
            for level, other in zip(self.covariates.levels, self.background[1:], strict=True)
        ]
        summaries = [
            {
                key: np.where(absent[:, [key[0]]], np.nan, kept).ravel()
                for key, kept in level.summaries.items()
            }
            for level in self.covariates.levels
        ]
        clusters = self.clusters.take(np.tile(np.arange(len(self.clusters)), len(chosen)))
        blend, wanted = self.ensemble.blend, np.sum(self.ensemble.blend.parts, axis=0)
        candidates = self.ensemble.candidates(_table(self, values, means, summaries), clusters, wanted)
        found, known = blend.rows(candidates, clusters), np.tile(self.known, len(chosen))
        found[known] = blend.clip(candidates[known]) @ blend.within_weights
        return np.moveaxis(found.reshape(len(chosen), len(self.known), *found.shape[1:]), 1, -1)

    def alone(self, rows: Array) -> Array:
        """Predict rows that are laid out as the background is, each as a cluster of its own."""
        ones = np.ones(rows.shape[1], dtype=int)
        clusters = Clusters(ones, 1.0 * ones, self.clusters.subclusters and Clusters(ones, 1.0 * ones))
        return self.ensemble.predict_rows(
            _table(self, rows[0], list(rows[1:]), [{}] * len(rows[1:])), clusters
        )

    def shortfall(self, marginal: Marginal, features: range) -> Array:
        """Return how much higher the baseline would be with all of a column's points, and not those picked.

        This control variate makes the values of an additive fit exact, however many its categories.
        """
        _, count, width = self.background.shape
        gaps = marginal.shares - np.bincount(marginal.picks, minlength=len(marginal.shares)) / count
        points, total = np.flatnonzero(np.abs(gaps) > 1e-12), np.zeros(1)
        count = int(np.clip(_CELLS_AT_ONCE // max(len(points) * width, 1), 1, count))
        for chunk in np.array_split(points, 1 + len(points) * width // _CELLS_AT_ONCE) if len(points) else []:
            rows = np.tile(self.background[:, :count], (1, len(chunk), 1))
            rows[:, :, features] = marginal.tables[:, chunk].repeat(count, axis=1)
            total = total + gaps[chunk].repeat(count) @ self.alone(rows) / count
        return total


def _table(game: _Game, values: Array, means: list[Array], summaries: list[dict[Any, Array]]) -> Covariates:
    gaps, covariates = np.flatnonzero(np.isnan(values).any(axis=0)), None
    for level, each, kept in reversed(list(zip(game.covariates.levels, means, summaries, strict=True))):
        none = dict.fromkeys(gaps.tolist(), np.zeros(len(each)))
        covariates = replace(level, values=values, means=each, gaps=none, inner=covariates, summaries=kept)
    assert covariates is not None
    return covariates


def shapley_values(
    ensemble: Ensemble,
    background: Background,
    covariates: Covariates,
    clusters: Clusters,
    known: Array,
    names: Sequence[Hashable],
    n_jobs: int | None,
) -> Array:
    """Return rows (× classes) × the baseline and then each of `names`. `covariates` have their effects."""
    weights = np.sum(ensemble.blend.parts, axis=0)
    fits = [fit for fit, weight in zip(ensemble.fits.values(), weights, strict=True) if weight]
    used = {index for fit in fits for index in fit.design.used}
    players = [place for place, name in enumerate(names) if used.intersection(covariates.positions[name])]
    members = np.zeros((len(players), len(ensemble.fill)), dtype=bool)
    for row, place in zip(members, players, strict=True):
        row[covariates.positions[names[place]]] = True
    choose = _Coalitions.every if len(players) <= _MOST_EXACT else _Coalitions.sampled
    rows = background.rows(len(ensemble.blend.parts))
    coalitions = choose(len(players), rows.shape[1])
    game = _Game(ensemble, rows, covariates, clusters, known, members, coalitions)
    count = len(coalitions.rows)
    tasks = np.array_split(
        np.arange(count), np.clip(count * len(known) // _ROWS_AT_ONCE, 1, min(_TASKS, count))
    )
    found = sum(run_tasks(_Game.play, game, tasks, n_jobs=n_jobs, rows=_ROWS_AT_ONCE, label="Explaining"))
    parts = np.zeros((*np.shape(found)[:-1], 1 + len(names)))
    parts[..., 0], parts[..., 1 + np.array(players, dtype=int)] = game.alone(rows).mean(axis=0), found
    marginals = dict(zip(covariates.positions, background.marginals, strict=True))
    for place in players:
        shortfall = game.shortfall(marginals[names[place]], covariates.positions[names[place]])
        parts[..., 0] += shortfall
        parts[..., 1 + place] -= shortfall
    return parts
