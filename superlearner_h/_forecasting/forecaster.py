"""Several forecasts of each known series, and their blend."""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import Ensemble
from superlearner_h._known import Batch, with_average_context

from .process import Process
from .scale import Scale
from .series import Series

# Each member, and the process whose variances stand for its own. The three in the middle are those processes,
# in the order of the columns of `_explained`.
MEMBERS = {
    "last value": 0,
    "own history": 0,
    "history and covariates": 1,
    "history and ensemble": 2,
    "exchangeable": 2,
}


@dataclass(frozen=True, eq=False)
class Outlook:
    """For each of some rows: the forecast of each member, and how long after its series' last time it lies.

    Each process gives the variance of the series there (`signals`), and of the row around it (`noises`). One
    step on their scale is worth `slopes` on the outcome's.
    """

    members: Array
    horizons: Array
    signals: Array
    noises: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Forecaster:
    """The histories, and a process on the `scale` for each column of their values after the outcome.

    `feature` is the time's encoded column, and `origin` the last time in training. `weights` blend the
    `MEMBERS`. A forecast's variance is `inflation` times the processes', plus (`doubt` × its horizon)².
    """

    feature: int
    origin: float
    scale: Scale
    series: Series
    processes: list[Process]
    weights: Array
    inflation: float = 1.0
    doubt: float = 0.0

    def plus(self, ensemble: Ensemble, batch: Batch, places: Array) -> "Forecaster":
        """Add rows with weight, whose clusters or subclusters have these places, to the histories."""
        added = histories(ensemble, batch, places, self.feature, self.origin, self.scale)
        return replace(self, series=self.series.plus(added))

    def outlook(self, ensemble: Ensemble, batch: Batch, places: Array, exchangeable: Array) -> Outlook:
        """Forecast the rows that have a history, whose place is not -1. `exchangeable` predicts every row."""
        sample, series = batch.sample, self.series
        owners = sample.clusters.levels[-1].spread(places)
        known = owners >= 0
        owners, times = owners[known], sample.covariates.values[known, self.feature]
        pairs = zip(self.processes, series.values.T[1:], strict=True)
        found = [process.predict(series, values, owners, times) for process, values in pairs]
        means, signals = np.transpose(found, (1, 2, 0))
        means = means + self.scale.apply(_explained(ensemble, sample, self.feature, self.origin)[known])
        noises = np.outer(1 / batch.row_precisions[known], [process.noise for process in self.processes])
        last = series.values[series.latest(owners, times), 0]
        peaks = np.maximum.reduceat(series.values[:, :1], series.ends - series.lengths)[owners]
        members = np.column_stack(
            [last, self.scale.mean(means, signals + noises, peaks), exchangeable[known]]
        )
        members = members.clip(*ensemble.blend.limits).clip(self.scale.floor)
        horizons = np.maximum(times - series.times[series.ends - 1][owners], 0)
        return Outlook(members, horizons, signals, noises, self.scale.slopes(members[:, 1]))

    def blend(self, outlook: Outlook) -> tuple[Array, Array, Array]:
        """Return the forecasts, their errors' variance, and the share of it that rows have in common."""
        shares = np.bincount(list(MEMBERS.values()), self.weights) * self.inflation
        signals = outlook.signals @ shares + (self.doubt * outlook.horizons) ** 2
        variances = signals + outlook.noises @ shares
        return outlook.members @ self.weights, variances * outlook.slopes**2, signals / variances


def histories(
    ensemble: Ensemble, batch: Batch, places: Array, feature: int, origin: float, scale: Scale
) -> Series:
    """Gather the series of the outcome, and of what each column of `_explained` leaves of it on the scale."""
    sample = batch.sample
    left = scale.apply(sample.outcome)[:, None] - scale.apply(_explained(ensemble, sample, feature, origin))
    owners, times = sample.clusters.levels[-1].spread(places), sample.covariates.values[:, feature]
    return Series.gather(owners, times, batch.precisions, np.column_stack([sample.outcome, left]))


def _explained(ensemble: Ensemble, sample: Sample, feature: int, origin: float) -> Array:
    """Return rows × 3: nothing, the pooled candidates' blend with the time held at `origin`, and as it is.

    Every cluster gets the context of one average row, so that no later row can move an earlier one's value.
    """
    weights = ensemble.blend.within_weights * [fit.design.pooled for fit in ensemble.fits.values()]
    weights = weights / (weights.sum() or 1)
    covariates = with_average_context(ensemble, sample)
    blends = [
        ensemble.blend.clip(ensemble.candidates(covariates, sample.clusters, weights, held)) @ weights
        for held in ({feature: origin}, None)
    ]
    return np.column_stack([np.zeros(len(sample.outcome)), *blends])
