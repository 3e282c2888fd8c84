"""Rows that come without groups. Each is predicted by the candidates that need none of its fellows."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import Ensemble, FittedCandidate, needs_groups, weigh
from superlearner_h._support import InputError, single_threaded, warn

from .model import LoneRows, Model, Record
from .row_errors import with_row_calibrations

# A learner that takes groups is tried on so many rows, to see whether they change its predictions.
_TRIED_ROWS = 2000


def lone_share(ensemble: Ensemble, sample: Sample) -> float | None:
    """Return the share of clusters with one row, or None if the clusters' means carry little weight."""
    shared = [_has_context(fit) or needs_groups(fit.model) for fit in ensemble.fits.values()]
    if not sample.covariates.varies.any() or not ensemble.relies_on(shared):
        return None
    return float(np.mean(sample.clusters.sizes == 1))


def without_groups(model: Model, record: Record | None) -> Model:
    """Return the model that predicts each row as a lone one, and say that it does."""
    lone = with_lone_rows(model, record).lone_rows
    if lone is not None:
        model = replace(_blended(model, lone.weights), row_calibrations=lone.row_calibrations)
    elif model.lone_share is not None:
        raise InputError(
            "The ensemble predicts from each cluster's other rows, and no groups were given here. Pass "
            "groups=, also to a pipeline's predict, or name a column with cluster= when fitting. For rows "
            "that come alone, fit it again with a pooled regression that has no context."
        )
    warn(
        "The ensemble was fitted to clusters, and no groups were given here, so each row is predicted as a "
        "lone one. Pass groups=, or name a column with cluster=."
    )
    return model


def with_lone_rows(model: Model, record: Record | None) -> Model:
    """Add the blend for such rows, if the library allows one. A plain fit leaves that until it is wanted."""
    if record is None or not len(record.predictions) or not model.grouped:
        return model
    if not record.lone_cache:
        with single_threaded():
            record.lone_cache.append(_lone_rows(model, record))
    return replace(model, lone_rows=record.lone_cache[0])


def _lone_rows(model: Model, record: Record) -> LoneRows | None:
    """Weigh the candidates that need no fellows by the rows' loss, unless none tells rows apart."""
    sample = record.table.sample
    is_free = np.array(
        [not _uses_fellows(fit, model.ensemble, sample) for fit in model.ensemble.fits.values()]
    )
    predictions = record.predictions[..., is_free]
    clusters = sample.clusters
    if np.array_equal(predictions[0], predictions[0, clusters.spread(clusters.starts)]):
        return None
    weights = np.zeros(len(is_free))
    weights[is_free] = weigh(predictions, sample, replace(record.plan.scoring, level="individual"))[0].weights
    # A copy of the record has an empty cache, so these calibrations stay apart from those with groups.
    return LoneRows(
        weights, with_row_calibrations(_blended(model, weights), replace(record)).row_calibrations
    )


def _blended(model: Model, weights: Array) -> Model:
    """Blend each row by itself, and know no cluster."""
    blend = replace(
        model.ensemble.blend,
        weights=weights,
        within_weights=weights,
        subcluster_weights=None if model.ensemble.blend.subcluster_weights is None else weights,
        level="individual",
        separate=False,
    )
    ensemble = replace(model.ensemble, blend=blend)
    return replace(model, ensemble=ensemble, known=None, trained=0, updated=False, row_calibrations=None)


def _has_context(fit: FittedCandidate) -> bool:
    design = fit.design
    return bool(not design.pooled or design.context or design.subcontext or design.summaries)


def _uses_fellows(fit: FittedCandidate, ensemble: Ensemble, sample: Sample) -> bool:
    """A mixed model takes groups too, but predicts a row of a new one without its fellows."""
    if _has_context(fit):
        return True
    if not needs_groups(fit.model):
        return False
    clusters = sample.clusters
    rows = np.flatnonzero(clusters.spread(clusters.sizes > 1))[:_TRIED_ROWS]
    inputs = fit.design.build(ensemble.effects.fill(sample.covariates, clusters), clusters, rows, {})
    together = fit.apply(inputs.copy(), clusters.spread(sample.units)[rows])
    try:
        alone = fit.apply(inputs, rows)
    except Exception:  # a user's learner may raise anything on groups of one row
        return True
    return not np.allclose(together, alone, rtol=1e-6, atol=0)
