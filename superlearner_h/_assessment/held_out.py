"""A sample with the fits that left out each of its folds, and their losses at each level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, sum_by
from superlearner_h._ensemble import Ensemble, Loss
from superlearner_h._known import Batch, Known


@dataclass(frozen=True, eq=False)
class OuterFit:
    """An ensemble fitted without one fold and, if the folds are of rows, the clusters that it knows."""

    ensemble: Ensemble
    known: Known | None

    def predict(self, batch: Batch) -> Array:
        """Predict each row."""
        if self.known is None:
            return self.ensemble.predict_rows(batch.sample.covariates, batch.sample.clusters)
        return self.known.predict(self.ensemble, batch).rows


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`folds` has one for each row."""

    batch: Batch
    folds: Array
    fits: list[OuterFit]

    @property
    def sample(self) -> Sample:
        """All the rows."""
        return self.batch.sample

    @property
    def by_row(self) -> bool:
        """Whether rows of known clusters were held out, and not whole clusters."""
        return self.fits[0].known is not None

    @cached_property
    def parts(self) -> dict[str, Array]:
        """By level, a number for each row: those of one cluster, or subcluster, and one fold share it.

        Only such a part has a held-out mean: a cluster's rows in different folds predict each other.
        """
        return {
            name: pd.factorize(level.spread(np.arange(len(level))) * len(self.fits) + self.folds)[0]
            for name, level in zip(("cluster", "subcluster"), self.sample.clusters.levels, strict=False)
        }

    def predict(self) -> Array:
        """Predict each row with the fit that never saw it."""
        predictions = np.empty(len(self.folds))
        for fold, fit in enumerate(self.fits):
            predictions[self.folds == fold] = fit.predict(self.batch.keep_rows(self.folds == fold))
        return predictions

    def means(self, values: Array, level: str) -> Array:
        """Give each row the weighted mean of its part."""
        parts, shares = self.parts[level], self.sample.clusters.shares
        totals = sum_by(parts, shares)
        return (sum_by(parts, shares * values) / np.where(totals > 0, totals, 1))[parts]

    def losses(self, loss: Loss, predictions: Array) -> dict[str, Array]:
        """Return each cluster's mean loss at each level, from predictions for rows."""
        outcome = self.sample.outcome
        rows = {
            level: loss(
                self.means(outcome, level).clip(outcome.min(), outcome.max()), self.means(predictions, level)
            )
            for level in self.parts
        }
        rows["individual"] = loss(outcome, predictions)
        return {level: self.sample.clusters.mean(values) for level, values in rows.items()}
