"""Prediction intervals: for the mean outcome of a cluster or subcluster, and for a row's own."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from superlearner_h._data import Array, Table
from superlearner_h._intervals import Predicted, RowCalibration
from superlearner_h._known import Batch, Known
from superlearner_h._support import InputError, single_threaded, warn

from .knowing import KnownRows
from .model import Model
from .predicting import known_rows, means_of, rows_of


def mean_intervals(model: Model, table: Table, depth: int, confidence: float) -> pd.DataFrame:
    """They are conformal for a new cluster. For a known one, they follow from its effect or its series."""
    _check_calibrated(model)
    level, calibration = table.sample.clusters.levels[depth], model.calibrations[depth]
    half_widths = calibration.half_widths(level.effective_sizes, confidence)
    found = known_rows(model, table)
    if found is not None and isinstance(model.known, Known):
        own = model.known.half_widths(found.prediction, found.batch, depth, confidence)
        if found.forecast.any():
            forecasts = _forecast_half_widths(model, table, found, depth, confidence)
            own = np.where(level.sum(found.forecast * 1) > 0, forecasts, own)
        half_widths = np.where(np.isnan(own), half_widths, own)
    if np.isinf(half_widths).any():
        backtests = found is not None and np.isinf(level.spread(half_widths)[found.forecast]).any()
        _warn_unbounded(
            "The backtests' rows" if backtests else f"{len(calibration.scores)} training clusters", confidence
        )
    center, half = means_of(model, table, found, depth), table.order.restore_clusters(half_widths, depth)
    intervals = pd.DataFrame({"prediction": center, "lower": center - half, "upper": center + half})
    return intervals.clip(*model.ensemble.blend.limits)


def row_intervals(model: Model, table: Table, confidence: float) -> pd.DataFrame:
    """Each row takes the calibration of its kind. A binary outcome's follows from its probability."""
    _check_calibrated(model)
    found = known_rows(model, table)
    rows = rows_of(model, table, found)
    if model.classes is not None:
        ends = np.array([rows >= max(confidence, 0.5), rows > min(1 - confidence, 0.5)]) * 1.0
    else:
        ends = np.empty((2, len(rows)))
        batch, kinds = _kinds(model, table, found, rows)
        for calibration, predicted in kinds:
            ends[:, predicted.rows] = calibration.intervals(batch, predicted, confidence)
            if not calibration.reaches(confidence):
                _warn_unbounded(f"Held-out rows worth {calibration.count:,.0f} independent ones", confidence)
    if model.classes is not None or model.ensemble.blend.is_count:
        # Rounding may have passed the prediction. Reaching back to it takes in no other whole number.
        ends = np.where(np.abs(ends - rows) < 1, [np.minimum(ends[0], rows), np.maximum(ends[1], rows)], ends)
    columns = zip(("prediction", "lower", "upper"), (rows, *ends + 0.0), strict=True)
    return pd.DataFrame({name: table.order.restore_rows(each) for name, each in columns}, table.index)


def _kinds(
    model: Model, table: Table, found: KnownRows | None, rows: Array
) -> tuple[Batch, list[tuple[RowCalibration, Predicted]]]:
    """Part the predicted `rows` by the calibration that they need."""
    if not model.row_calibrations:
        raise InputError(
            "This model was saved by an earlier release, which did not calibrate intervals for rows. "
            "Fit it again."
        )
    batch = Batch.of(table, rates=model.row_calibrations["new"].rates)
    new, spreads = np.ones(len(table.index), dtype=bool), batch.row_precisions**-0.5
    kinds = []
    if found is not None and model.forecaster is not None:
        new, kinds = ~found.forecast, [("forecast", found.forecast, np.sqrt(found.variances))]
    elif found is not None and isinstance(model.known, Known):
        places = table.sample.clusters.spread(found.prediction.places[0])
        with single_threaded():
            own = model.known.spreads(found.prediction, batch)
        marks = {"trained": (places >= 0) & (places < model.trained), "added": places >= model.trained}
        # Where each subcluster had one row, none could be held out, so new rows' wider intervals serve.
        kinds = [(kind, chosen, own) for kind, chosen in marks.items() if kind in model.row_calibrations]
        new = ~np.any([~new, *(chosen for _, chosen, _ in kinds)], axis=0)
    return batch, [
        (model.row_calibrations[kind], Predicted(np.flatnonzero(chosen), rows[chosen], each[chosen]))
        for kind, chosen, each in [("new", new, spreads), *kinds]
        if chosen.any()
    ]


def _forecast_half_widths(
    model: Model, table: Table, found: KnownRows, depth: int, confidence: float
) -> Array:
    """What a cluster's rows have in common counts as perfectly correlated, and their noise as not at all."""
    level, (deviations, multipliers) = table.sample.clusters.levels[depth], np.empty((2, len(found.rows)))
    batch, kinds = _kinds(model, table, found, found.rows)
    for calibration, predicted in kinds:
        deviations[predicted.rows] = calibration.deviations(batch, predicted)
        multipliers[predicted.rows] = calibration.multiplier(confidence)
    parts, normal = level.shares * deviations, ndtri((1 + confidence) / 2)
    common, own = level.sum(parts * np.sqrt(found.common)) ** 2, level.sum(parts**2 * (1 - found.common))
    # One row has the errors' own tails, and so has what rows share. The mean of their noise is nearly normal.
    single = np.maximum.reduceat(multipliers, level.starts)
    return np.sqrt(single**2 * common + (normal + (single - normal) / level.effective_sizes) ** 2 * own)


def _check_calibrated(model: Model) -> None:
    if not model.calibrations:
        raise InputError(
            "This ensemble was not cross-validated. Fit it with SuperLearner.fit to get intervals."
        )


def _warn_unbounded(what: str, confidence: float) -> None:
    percent = f"{100 * confidence:.6g}" if round(1000 * confidence, 6) % 1 else f"{100 * confidence:.1f}"
    warn(
        f"{what} are too few for {percent}% intervals, which are therefore unbounded. "
        "Ask for a lower confidence."
    )
