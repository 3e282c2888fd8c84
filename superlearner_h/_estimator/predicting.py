"""From a model and new data to predictions for rows, means and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Grouping, Table, as_series, read_more_outcomes, read_new
from superlearner_h._known import Batch
from superlearner_h._reading import as_frame, is_frame
from superlearner_h._support import InputError, single_threaded, warn

from .model import Model


def read_more(model: Model, X: Any, grouping: Grouping, y: Any = None) -> Table:
    """Encode further rows as the model's training rows were."""
    frame = as_frame(X)
    by_position = model.names == tuple(range(len(model.names))) and 0 not in frame.columns
    if by_position or not is_frame(X):
        if frame.shape[1] != len(model.names):
            raise InputError(
                f"X has {frame.shape[1]} features, but SuperLearner is expecting {len(model.names)} "
                "features as input. Give the columns that it was fitted with."
            )
        frame = frame.set_axis(list(model.names), axis=1)
    if unused := [column for column in model.columns if column.name not in model.names]:
        frame = frame.copy(deep=False)
        for column in unused:  # a TMLE's ensembles share one encoding, and each uses a part of it
            frame[column.name] = (column.levels or column.span or [0.0])[0]
    if model.grouped and grouping.groups is None and grouping.cluster is None and y is None:
        warn(
            "The ensemble was fitted to clusters, and no groups were given here, so each row is "
            "predicted as a cluster of one. Pass groups=, or name a column with cluster=."
        )
    indexed = isinstance(X, pd.DataFrame) and not by_position
    outcome = (
        None if y is None else read_more_outcomes(as_series(y, frame, "y", indexed=indexed), model.classes)
    )
    return read_new(frame, model.columns, grouping, outcome, indexed=indexed, raw=model.ensemble.has_raw)


def predict_rows(model: Model, table: Table) -> Array:
    """Predict the stored rows."""
    with single_threaded():
        if model.known is None or not table.identified:
            return model.ensemble.predict_rows(table.sample.covariates, table.sample.clusters)
        return model.known.predict(model.ensemble, Batch.of(table, rates=model.known.prior.rates)).rows


def predict_means(model: Model, table: Table, depth: int) -> pd.Series:
    """Predict the mean outcome of each cluster or, at `depth` 1, of each subcluster."""
    sample = table.sample
    if model.known is not None or depth:
        return _by_id(sample.clusters.levels[depth].mean(predict_rows(model, table)), table, depth)
    with single_threaded():
        return _by_id(model.ensemble.predict_clusters(sample.covariates, sample.clusters), table, depth)


def predict_intervals(model: Model, table: Table, depth: int, confidence: float) -> pd.DataFrame:
    """Add intervals: conformal for a new cluster, and from its effect's uncertainty for a known one."""
    if not model.calibrations:
        raise InputError(
            "This ensemble was not cross-validated. Fit it with SuperLearner.fit to get intervals."
        )
    level, calibration = table.sample.clusters.levels[depth], model.calibrations[depth]
    half_widths = calibration.half_widths(level.effective_sizes, confidence)
    if model.known is None or not table.identified:
        center = predict_means(model, table, depth)
    else:
        batch = Batch.of(table, rates=model.known.prior.rates)
        with single_threaded():
            forecast = model.known.predict(model.ensemble, batch)
        center = _by_id(level.mean(forecast.rows), table, depth)
        own = model.known.half_widths(forecast, batch, depth, confidence)
        half_widths = np.where(np.isnan(own), half_widths, own)
    if np.isinf(half_widths).any():
        warn(
            f"{len(calibration.scores)} training clusters are too few for {confidence:.1%} intervals, "
            "which are therefore unbounded. Ask for a lower confidence."
        )
    half = table.order.restore_clusters(half_widths, depth)
    intervals = pd.DataFrame({"prediction": center, "lower": center - half, "upper": center + half})
    return intervals.clip(*model.ensemble.blend.limits)


def _by_id(values: Array, table: Table, depth: int) -> pd.Series:
    return pd.Series(
        table.order.restore_clusters(values, depth), index=table.level_ids[depth], name="prediction"
    )
