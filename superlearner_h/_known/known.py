"""The clusters that a model knows: their ids, their context and the evidence on their effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import Ensemble
from superlearner_h._reading import locate_ids
from superlearner_h._support import warn

from .batch import Batch
from .context import Context, within_limits
from .effects import Effects, Evidence
from .prior import Prior

_ENOUGH_TO_TELL = 20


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

    @cached_property
    def effects(self) -> Effects:
        """The shrunken effects."""
        return self.prior.solve(self.evidence)

    def update(self, ensemble: Ensemble, batch: Batch) -> tuple["Known", list[Array]]:
        """Take in rows with weight that the ensemble was not fitted to. Also return their places."""
        sample, ids, places = batch.sample, [], self._places(batch)
        self._warn_if_repeated(batch, places[-1])
        for old, new, at in zip(self.ids, batch.ids, places, strict=True):
            ids.append(old.append(new[at < 0]).set_names(old.names) if len(old) else new)
            at[at < 0] = np.arange(len(old), len(ids[-1]))
        context, candidates, shifts = self.context.absorb(ensemble, batch, places)
        predicted = context.predict(ensemble, candidates, sample, places)
        residuals = sample.outcome - predicted
        if len(residuals) >= _ENOUGH_TO_TELL and np.mean(residuals**2) < self.prior.telltale:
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
        sample, places = batch.sample, self._places(batch)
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
        table = pd.DataFrame(columns, self.ids[depth])
        try:
            return table.sort_index()
        except TypeError:  # numbers beside text
            return table.sort_index(key=lambda ids: ids.astype(str))

    def _places(self, batch: Batch) -> list[Array]:
        found = [locate_ids(known, wanted) for known, wanted in zip(self.ids, batch.ids, strict=True)]
        for message in found[-1][1]:  # a subcluster's id includes its cluster's
            warn(message)
        return [places for places, _ in found]

    def _warn_if_repeated(self, batch: Batch, places: Array) -> None:
        finest, seen = batch.sample.clusters.levels[-1], places >= 0
        outcomes, totals = finest.mean(batch.sample.outcome)[seen], finest.sum(batch.precisions)[seen]
        if finest.sizes[seen].sum() < _ENOUGH_TO_TELL:
            return
        same = np.isclose(totals, self.context.totals[places[seen]], 1e-9, 0)
        same &= np.isclose(outcomes, self.context.outcomes[places[seen]], 1e-9, 0)
        telling = outcomes % 1 != 0  # a few zeros and ones often recur by chance
        if telling.any() and same[telling].mean() > 0.9:
            warn(
                "These rows have the same number and the same mean outcome as those already known for their "
                "clusters. If they are the same rows, they now count twice: give only new ones."
            )
