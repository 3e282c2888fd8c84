"""A sample with the fits that left out each of its folds, and their losses at each level."""

from dataclasses import dataclass
from functools import cached_property
from itertools import cycle

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, sum_by
from superlearner_h._ensemble import Blend, Ensemble, Loss
from superlearner_h._estimator import KnownRows
from superlearner_h._forecasting import Forecaster
from superlearner_h._known import Batch, Known, KnownClasses


@dataclass(frozen=True, eq=False)
class OuterFit:
    """An ensemble fitted without one fold and, if the folds are of rows, the clusters that it knows."""

    ensemble: Ensemble
    known: Known | KnownClasses | None = None
    forecaster: Forecaster | None = None

    def predict(self, batch: Batch) -> Array:
        """Return lines × rows, as `lines` does."""
        if self.known is None:
            covariates, clusters = batch.sample.covariates, batch.sample.clusters
            return lines(self.ensemble.blend, self.ensemble.predict_levels(covariates, clusters))
        return np.atleast_2d(KnownRows.predict(self.ensemble, self.known, self.forecaster, batch).rows.T)


def lines(blend: Blend, by_level: Array) -> Array:
    """Keep a line of predictions for each class, for each level if they differ, or else one for all."""
    if by_level.ndim > 2:
        return by_level[-1].T
    return by_level if blend.separate else by_level[-1:]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`batch` has a row for each time that one was held out, and `folds` says by which fit."""

    batch: Batch
    folds: Array
    fits: list[OuterFit]

    @property
    def sample(self) -> Sample:
        """The rows that are scored."""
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
        parts = [fit.predict(self.batch.keep_rows(self.folds == fold)) for fold, fit in enumerate(self.fits)]
        return self.gather(parts)

    def gather(self, parts: list[Array]) -> Array:
        """Put each fold's values, whose last axis runs over its rows, in the order of all the rows."""
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.argsort(self.folds, kind="stable"))]

    def means(self, values: Array, level: str) -> Array:
        """Give each row the weighted mean of its part."""
        parts, shares = self.parts[level], self.sample.clusters.shares
        totals = sum_by(parts, shares)
        return (sum_by(parts, shares * values) / np.where(totals > 0, totals, 1))[parts]

    def losses(self, loss: Loss, predictions: Array) -> dict[str, Array]:
        """Return each cluster's mean loss at each level, from lines × rows of predictions."""
        if not self.sample.has_shares:
            return self._losses(loss, self.sample.outcome, predictions)
        pairs = zip(self.sample.outcome.T, predictions, strict=True)
        classes = [self._losses(loss, outcome, line[None]) for outcome, line in pairs]
        return {level: np.sum([each[level] for each in classes], axis=0) for level in classes[0]}

    def _losses(self, loss: Loss, outcome: Array, predictions: Array) -> dict[str, Array]:
        rows = {
            level: loss(
                self.means(outcome, level).clip(outcome.min(), outcome.max()), self.means(line, level)
            )
            for level, line in zip(self.parts, cycle(predictions))
        }
        rows["individual"] = loss(outcome, predictions[-1])
        return {level: self.sample.clusters.mean(values) for level, values in rows.items()}
