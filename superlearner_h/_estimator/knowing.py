"""Let a model know clusters: those that it was trained on, or further ones."""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, Clusters, Table
from superlearner_h._ensemble import Ensemble, Plan, is_for_rates, targets_mean
from superlearner_h._forecasting import MEMBERS, Forecaster, fit_forecaster
from superlearner_h._intervals import Predicted, RowCalibration
from superlearner_h._known import (
    Batch,
    ClassPrior,
    Known,
    KnownClasses,
    Prediction,
    Prior,
    Training,
    Trends,
    out_of_fold,
)
from superlearner_h._support import InputError, counted, listed, shown, single_threaded, warn

from .model import Model, Record

# A training cluster is small if it is at this quantile of their sizes.
_SMALL = 0.05


@dataclass(frozen=True, eq=False)
class KnownRows:
    """Predictions for a batch's `rows`, some of which may be of known clusters.

    The rows marked in `forecast` have a history. Each has its series' `last` value, its error's variance, and
    the share of that which it has in `common` with the series' other rows.
    """

    batch: Batch
    prediction: Prediction
    rows: Array
    forecast: Array
    last: Array
    variances: Array
    common: Array

    @classmethod
    def predict(
        cls, ensemble: Ensemble, known: Known | KnownClasses, forecaster: Forecaster | None, batch: Batch
    ) -> "KnownRows":
        """Add each known cluster's effect or, with times, forecast its series."""
        prediction = known.predict(ensemble, batch)
        has_history = batch.sample.clusters.levels[-1].spread(prediction.places[-1] >= 0)
        forecast = has_history & (forecaster is not None)
        rows, last = prediction.rows.copy(), prediction.rows.copy()
        variances, common = np.ones((2, len(rows)))
        if forecaster is not None and forecast.any():
            outlook = forecaster.outlook(ensemble, batch, prediction.places[-1], prediction.rows)
            rows[forecast], variances[forecast], common[forecast] = forecaster.blend(outlook)
            last[forecast] = outlook.members[:, 0]
        return cls(batch, prediction, rows, forecast, last, variances, common)


def check_knowable(table: Table, plan: Plan) -> None:
    """Refuse training data that cannot show how clusters differ, and a loss that effects would override."""
    if not _has_fellows(table):
        raise InputError(
            "To know clusters, the ensemble must be fitted to some clusters of two or more rows, and every "
            "row was a cluster of its own. Name the clusters with cluster= or groups=."
        )
    if not targets_mean(plan.scoring.loss, table.sample.outcome):
        raise InputError(
            "A known cluster's effect is estimated for the mean outcome, and this loss is least elsewhere. "
            "Leave known_clusters out, or use loss='squared_error' and take quantiles from "
            "predict_intervals: with level='individual' and confidence=0.8, the limits are "
            "the 0.1 and 0.9 quantiles."
        )


def know(
    ensemble: Ensemble, plan: Plan, batch: Batch, predictions: Array, time_feature: int | None
) -> tuple[Known | KnownClasses, Forecaster | None, Predicted | None]:
    """Learn the training clusters' effects. With times, also learn to forecast, and return the backtests."""
    if batch.sample.has_shares:
        return KnownClasses.of_training(ensemble, plan, batch, predictions), None, None
    training = Training.read(ensemble, plan, batch, predictions)
    prior = training.prior()
    carry_over = training.carry_over(prior)
    known = training.known(prior, carry_over)
    if time_feature is None:
        return known, None, None
    return known, *fit_forecaster(training, prior, carry_over, time_feature)


def with_prior(model: Model, record: Record | None) -> Model:
    """Add what `update` needs, if the training data allow it. A plain fit leaves that until it is wanted."""
    if (
        model.prior is not None
        or record is None
        or not len(record.predictions)
        or not _has_fellows(record.table)
        or not targets_mean(record.plan.scoring.loss, record.table.sample.outcome)
    ):
        return model
    batch = training_batch(record)
    with single_threaded():
        if batch.sample.has_shares:
            return replace(
                model, prior=ClassPrior.fit(*out_of_fold(model.ensemble, batch, record.predictions))
            )
        training = Training.read(model.ensemble, record.plan, batch, record.predictions)
        return replace(model, prior=training.prior(), trends=Trends.find(training.batch.sample))


def with_training_clusters(model: Model, record: Record) -> Model:
    """Let the model know the clusters that it was fitted to."""
    check_knowable(record.table, record.plan)
    with single_threaded():
        batch, time_feature = training_batch(record), record.table.time_feature
        known, forecaster, backtests = know(
            model.ensemble, record.plan, batch, record.predictions, time_feature
        )
        batch = batch.keep_rows(batch.sample.clusters.weights > 0)
        sample, count = batch.sample, len(known.ids[0])
        model = replace(model, prior=known.prior, known=known, trained=count, forecaster=forecaster)
        if sample.has_shares:
            return model
        if backtests is None:
            return replace(model, trends=Trends.find(sample).plus(sample, np.arange(count)))
        _warn_of_jumps(known, forecaster)
        calibration = RowCalibration.fit(batch, backtests, time_feature)
    return replace(model, row_calibrations={"forecast": calibration})


def with_rows(model: Model, record: Record | None, table: Table) -> Model:
    """Let the model know the clusters of these rows too."""
    if record is not None:
        check_knowable(record.table, record.plan)
        if model.known is None and len(record.predictions) and _same_rows(record.table, table):
            return replace(with_training_clusters(model, record), updated=True)
    model = with_prior(model, record)
    if model.prior is None:
        raise InputError(
            "This model lacks what update needs: it was saved by an earlier release, was not "
            "cross-validated, saw no cluster of two rows, or has a loss that is not least at the mean. "
            "Fit it again."
        )
    if not table.identified:
        raise InputError("update needs each row's cluster. Pass groups=, or name a column with cluster=.")
    low, high = model.ensemble.blend.limits
    outcome = table.sample.outcome
    if outcome.min() < low or outcome.max() > high:
        raise InputError(
            f"The training outcome lay between {low:g} and {high:g}, and so do all predictions, but this one "
            f"runs from {outcome.min():g} to {outcome.max():g}. Code it as in training, or fit again."
        )
    known = model.known or _nothing_known(model.prior, model.ensemble)
    batch = Batch.of(table, rates=model.prior.rates).keep_rows(table.sample.clusters.weights > 0)
    _check_enough_rows(model, batch, known)
    with single_threaded():
        known, places = known.update(model.ensemble, batch)
        forecaster = model.forecaster and model.forecaster.plus(model.ensemble, batch, places[-1])
    _warn_of_jumps(known, forecaster)
    trends = model.trends and model.trends.plus(batch.sample, places[0])
    return replace(model, known=known, forecaster=forecaster, trends=trends, updated=True)


def small_sizes(clusters: Clusters) -> tuple[int, ...]:
    """Return the number of rows, with weight, of a small cluster, and of a small subcluster."""
    sizes = [level.sum((clusters.weights > 0) * 1) for level in clusters.levels]
    return tuple(int(np.quantile(counts[counts > 0], _SMALL)) for counts in sizes)


def _check_enough_rows(model: Model, batch: Batch, known: Known | KnownClasses) -> None:
    """A few rows have too little spread, and their cluster's effect would make up for that ever after."""
    places = batch.places(known.ids)
    designs = [fit.design for fit in model.ensemble.fits.values()]
    for depth, small_size in enumerate(model.small_sizes):
        summarizes = [any(at == depth for at, _, _ in design.summaries) for design in designs]
        least = small_size // 2 + 1
        is_small = (places[depth] < 0) & (batch.sample.clusters.levels[depth].sizes < least)
        if model.ensemble.relies_on(summarizes) and is_small.any():
            noun = "subcluster" if depth else "cluster"
            raise InputError(
                f"A candidate takes summaries of each {noun}, and a new one needs {least} rows for them: "
                "over half as many as a small one had in training. Leave these out of update until they "
                f"have more: {listed(batch.ids[depth][is_small])}."
            )


def known_notes(model: Model) -> list[str]:
    """Say how many clusters are known, and how they are forecast."""
    if model.known is None:
        return []
    counts = [
        counted(len(ids), noun) for ids, noun in zip(model.known.ids, ("cluster", "subcluster"), strict=False)
    ]
    notes = [
        f"The model knows {' and '.join(counts)}, and uses their outcomes to predict more of their rows."
    ]
    if model.forecaster is not None:
        weights = zip(MEMBERS, model.forecaster.weights, strict=True)
        blend = ", ".join(f"{name} {weight:.2f}" for name, weight in weights if weight >= 0.005)
        notes.append(f"Backtests gave its forecasts these weights: {blend}.")
    return notes


def training_batch(record: Record) -> Batch:
    """Return the rows of training."""
    return Batch.of(record.table, rates=is_for_rates(record.plan.scoring.loss))


def _warn_of_jumps(known: Known | KnownClasses, forecaster: Forecaster | None) -> None:
    """The series share their drift and their variances, so one odd outcome can spoil every forecast."""
    if forecaster is None or (entry := forecaster.series.odd_entry()) is None:
        return
    series = forecaster.series
    warn(
        f"The outcome of {shown(known.ids[-1][series.owners[entry]])} jumps to {series.values[entry, 0]:g}, "
        "far more than any series usually moves. All the series share their drift and variances, so that can "
        "spoil every forecast. If it is a mistake, or a code for a missing value, mend or drop it."
    )


def _nothing_known(prior: Prior | ClassPrior, ensemble: Ensemble) -> Known | KnownClasses:
    return Known.empty(prior, ensemble) if isinstance(prior, Prior) else KnownClasses.empty(prior, ensemble)


def _same_rows(first: Table, second: Table) -> bool:
    arrays = [
        (each.sample.outcome, each.sample.clusters.weights, each.sample.covariates.values)
        for each in (first, second)
    ]
    same_ids = first.unit_ids.equals(second.unit_ids) and second.identified
    return same_ids and all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*arrays, strict=True))


def _has_fellows(table: Table) -> bool:
    clusters = table.sample.clusters
    return bool(np.max(clusters.sum((clusters.weights > 0) * 1)) > 1)
