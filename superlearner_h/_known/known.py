"""The clusters that a model knows: their ids, their context and the evidence on their effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import Ensemble
from superlearner_h._support import warn

from .batch import ENOUGH_TO_TELL, Batch
from .context import Context, within_limits
from .effects import Effects, Evidence
from .prior import Prior


@dataclass(frozen=True, eq=False)
class Prediction:
    """Predictions for a batch's rows, the `places` of its clusters and subclusters, and the rows' basis."""

    rows: Array
    places: list[Array]
    columns: Array


@dataclass(frozen=True, eq=False)
class Known:
    """`ids` has those of the clusters, and then of the subclusters, in stored order."""

    prior: Prior
    ids: list[pd.Index]
    context: Context
    evidence: Evidence

    @classmethod
    def empty(cls, prior: Prior, ensemble: Ensemble) -> "Known":
        """Return the knowledge of no cluster."""
        context = Context.empty(ensemble)
        return cls(prior, [pd.Index([])] * len(context.means), context, Evidence.empty(len(prior.scales)))

    @property
    def means(self) -> list[Array]:
        """The covariates' means at each level."""
        return self.context.means

    @cached_property
    def effects(self) -> Effects:
        """The shrunken effects."""
        return self.prior.solve(self.evidence)

    def update(self, ensemble: Ensemble, batch: Batch) -> tuple["Known", list[Array]]:
        """Take in rows with weight that the ensemble was not fitted to. Also return their places."""
        sample, places = batch.sample, batch.places(self.ids)
        batch.warn_if_repeated(places[-1], self.context.totals, self.context.outcomes)
        ids, places = batch.joined(self.ids, places)
        context, candidates, shifts = self.context.absorb(ensemble, batch, places)
        predicted = context.predict(ensemble, candidates, sample, places)
        residuals = sample.outcome - predicted
        if len(residuals) >= ENOUGH_TO_TELL and np.mean(residuals**2) < self.prior.telltale:
            warn(
                "The ensemble fits these rows as closely as its training rows, which it partly memorizes. If "
                "they are those rows, their clusters' effects come out too small: fit with "
                "known_clusters=True."
            )
        added = self.prior.gather(batch, predicted, residuals)
        evidence = self.evidence.lowered(shifts * self.context.totals).plus(added, places[0], places[-1])
        return Known(self.prior, ids, context, evidence), places

    def predict(self, ensemble: Ensemble, batch: Batch) -> Prediction:
        """Predict each row: with its cluster's context and effect if it is known, or else as usual."""
        sample, places = batch.sample, batch.places(self.ids)
        clusters = sample.clusters
        candidates = self.context.candidates(ensemble, sample, places)
        predicted = self.context.predict(ensemble, candidates, sample, places)
        columns = self.prior.basis.columns(sample.covariates.values, predicted)
        effects = self.effects.at(columns, clusters.spread(places[0]), clusters.levels[-1].spread(places[-1]))
        own = within_limits(predicted + effects, predicted, ensemble)
        rows = np.where(clusters.spread(places[0] >= 0), own, ensemble.blend.rows(candidates, clusters))
        return Prediction(rows, places, columns)

    def spreads(self, prediction: Prediction, batch: Batch) -> Array:
        """Return the standard deviation of each row's error, which means nothing for a new cluster."""
        return self.prior.spreads(self.effects, prediction.columns, batch, prediction.places)

    def half_widths(self, prediction: Prediction, batch: Batch, depth: int, confidence: float) -> Array:
        """Return that of the interval for each cluster's, or subcluster's, mean outcome. NaN if it is new."""
        clusters, columns = batch.sample.clusters, prediction.columns
        level, finest = clusters.levels[depth], clusters.levels[-1]
        groups = np.arange(len(finest)) if depth else clusters.owners
        owners = prediction.places[0][clusters.owners]
        means = finest.sum(columns * level.shares[:, None])
        variances = self.effects.variances(means, owners, prediction.places[-1], groups)
        noise = level.shares**2 * columns[:, 0] / np.where(batch.precisions > 0, batch.precisions, np.inf)
        errors = self.prior.noise * np.sqrt(variances + level.sum(noise))
        half_widths = errors * self.prior.multipliers(level.effective_sizes, confidence)
        return np.where((owners if depth else prediction.places[0]) >= 0, half_widths, np.nan)

    def table(self, depth: int) -> pd.DataFrame:
        """Return each cluster's effect, averaged over the rows seen, or each subcluster's beyond that."""
        effects, evidence, totals = self.effects, self.evidence, self.context.totals
        if depth:
            means, slopes = evidence.crosses[:, 0] / totals, effects.slopes[:-1]
            shared = np.einsum("ca,cab,cb->c", slopes, effects.covariances[evidence.owners], slopes)
            values, variances = means * effects.subclusters[:-1], means**2 * (effects.doubts[:-1] + shared)
        else:
            totals = sum_by(evidence.owners, totals)
            means = evidence.grams[:, 0] / totals[:, None]
            values = np.einsum("ja,ja->j", means, effects.clusters)
            variances = np.einsum("ja,jab,jb->j", means, effects.covariances, means)
        columns = {
            "effect": values,
            "std_error": self.prior.noise * np.sqrt(variances),
            "size": totals.round(9),
        }
        return sorted_by_id(pd.DataFrame(columns, self.ids[depth]))


def sorted_by_id(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by the index, as text if it has numbers beside text."""
    try:
        return table.sort_index()
    except TypeError:
        return table.sort_index(key=lambda ids: ids.astype(str))
