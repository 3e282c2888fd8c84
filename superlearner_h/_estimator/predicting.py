"""From a model and new data to predictions for rows and means."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from superlearner_h._data import (
    Array,
    Covariates,
    Grouping,
    Table,
    as_series,
    read_more_outcomes,
    read_new,
)
from superlearner_h._inspection import Background, shapley_values
from superlearner_h._known import Batch, with_means
from superlearner_h._reading import as_frame, is_frame
from superlearner_h._support import InputError, counted, single_threaded, warn

from .knowing import KnownRows
from .model import Model

_UNLIKELY = 0.1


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
    for clock in filter(None, [model.clock, *model.dates]):
        frame = clock.read(frame)
    if unused := [column for column in model.columns if column.name not in model.names]:
        frame = frame.copy(deep=False)
        for column in unused:  # a TMLE's ensembles share one encoding, and each uses a part of it
            frame[column.name] = (column.levels or column.span or [0.0])[0]
    indexed = isinstance(X, pd.DataFrame) and not by_position
    outcome = (
        None if y is None else read_more_outcomes(as_series(y, frame, "y", indexed=indexed), model.classes)
    )
    return read_new(frame, model.columns, grouping, outcome, indexed=indexed, raw=model.ensemble.has_raw)


def known_rows(model: Model, table: Table) -> KnownRows | None:
    """Predict with what is known of the clusters, if anything is."""
    if model.known is None or not table.identified:
        return None
    batch = Batch.of(table, rates=model.known.prior.rates)
    with single_threaded():
        found = KnownRows.predict(model.ensemble, model.known, model.forecaster, batch)
    for message in model.trends.warnings(table.sample, found.prediction.places[0]) if model.trends else []:
        warn(message)
    return found


def rows_of(model: Model, table: Table, found: KnownRows | None) -> Array:
    """Predict the stored rows. `found` is from `known_rows`."""
    _warn_if_alone(model, table, found)
    if found is not None:
        return found.rows
    with single_threaded():
        return model.ensemble.predict_rows(table.sample.covariates, table.sample.clusters)


def means_of(model: Model, table: Table, found: KnownRows | None, depth: int) -> Any:
    """Predict the mean outcome of each cluster or, at `depth` 1, subcluster. Shares make a data frame."""
    covariates, clusters = table.sample.covariates, table.sample.clusters
    _warn_if_alone(model, table, found)
    with single_threaded():
        if found is not None:
            means = clusters.levels[depth].mean(found.rows)
        elif depth:
            means = clusters.levels[depth].mean(model.ensemble.predict_levels(covariates, clusters)[depth])
        else:
            means = model.ensemble.predict_clusters(covariates, clusters)
    means, ids = table.order.restore_clusters(means, depth), table.level_ids[depth]
    return pd.Series(means, ids, name="prediction") if means.ndim == 1 else pd.DataFrame(means, ids)


def as_seen(model: Model, table: Table, found: KnownRows | None) -> Covariates:
    """Return the covariates as the candidates get them: with effects, and with known clusters' means."""
    if found is None or model.known is None:
        return model.ensemble.effects.fill(table.sample.covariates, table.sample.clusters)
    return with_means(model.ensemble, table.sample, model.known.means, found.prediction.places)


def explained(model: Model, table: Table, n_jobs: int | None) -> tuple[list[Hashable], Array]:
    """Return the covariates' names, and stored rows (× classes) × baseline, covariates and cluster effect."""
    if model.background is None:
        warn(
            "This model holds no summary of its training rows, as one saved by an earlier release does not, "
            "so predictions are explained against the average row alone. Fit it again."
        )
    background, found = (
        model.background or Background.average(model.ensemble, model.columns),
        known_rows(model, table),
    )
    clusters, names = table.sample.clusters, [each.name for each in model.columns if each.name in model.names]
    known = (
        np.zeros(len(table.index), bool)
        if found is None
        else clusters.spread(found.prediction.places[0] >= 0)
    )
    parts = shapley_values(
        model.ensemble, background, as_seen(model, table, found), clusters, known, names, n_jobs
    )
    effects = rows_of(model, table, found) - parts.sum(axis=-1)
    # With every covariate left out, a candidate may still see the cluster's size.
    parts[~known, ..., 0] += effects[~known].round(12)
    effects[~known] = 0
    return names, np.concatenate([parts, effects[..., None]], axis=-1)


def _warn_if_alone(model: Model, table: Table, found: KnownRows | None) -> None:
    """Warn if clearly more of the new clusters have one row than their share in training explains."""
    if not table.identified or (usual := model.lone_share) is None:
        return
    sizes = table.sample.clusters.sizes[slice(None) if found is None else found.prediction.places[0] < 0]
    alone = np.count_nonzero(sizes == 1)
    if (
        alone
        and bdtrc(alone - 1, len(sizes), usual) < _UNLIKELY
        and alone > 2 * usual * len(sizes) * (1 - usual)
    ):
        warn(
            f"{counted(alone, 'row')} of a new cluster came alone. The ensemble uses each cluster's means, "
            "and takes such a row for the whole of its cluster, which moves its prediction. Pass all of a "
            "new cluster's rows together or, if it has no others, ignore this."
        )
