"""Rows that come without groups. Each is predicted by the candidates that need none of its fellows."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import Ensemble, FittedCandidate, needs_groups, weigh
from superlearner_h._support import InputError, single_threaded, warn

from .model import LoneRows, Model, Record, calibrated
from .row_errors import with_row_calibrations

_NOTABLE_WEIGHT = 0.05
# From this share of clusters with one row, the ensemble itself has learned how to predict them.
_MOSTLY_LONE = 0.5


def lone_share(ensemble: Ensemble, sample: Sample) -> float | None:
    """Return the share of clusters with one row, or None if the clusters' means carry little weight."""
    shared = [_uses_fellows(fit) for fit in ensemble.fits.values()]
    if (
        not sample.covariates.varies.any()
        or np.max(np.array(ensemble.blend.parts) @ shared) < _NOTABLE_WEIGHT
    ):
        return None
    return float(np.mean(sample.clusters.sizes == 1))


def without_groups(model: Model, record: Record | None) -> Model:
    """Return the model that predicts each row as a lone one, and say that it does."""
    if _needs_fellows(model):
        lone = with_lone_rows(model, record).lone_rows
        if lone is None:
            raise InputError(
                "The ensemble predicts from each cluster's means, and no groups were given here. Pass "
                "groups=, also to a pipeline's predict, or name a column with cluster= when fitting. For "
                "rows that come alone, fit it again with a pooled candidate that has no context."
            )
        model = replace(
            _blended(model, lone.weights),
            calibrations=lone.calibrations,
            row_calibrations=lone.row_calibrations,
        )
    warn(
        "The ensemble was fitted to clusters, and no groups were given here, so each row is predicted as a "
        "lone one. Pass groups=, or name a column with cluster=."
    )
    return model


def with_lone_rows(model: Model, record: Record | None) -> Model:
    """Weigh the candidates without context by the rows' loss. A plain fit leaves that until it is wanted."""
    if record is None or not len(record.predictions) or not _needs_fellows(model):
        return model
    is_free = np.array([not _uses_fellows(fit) for fit in model.ensemble.fits.values()])
    if not is_free.any():
        return model
    if not record.lone_rows:
        scoring = replace(record.plan.scoring, level="individual")
        with single_threaded():
            blend = weigh(record.predictions[..., is_free], record.table.sample, scoring)[0]
        weights = np.zeros(len(is_free))
        weights[is_free] = blend.weights
        uncached = replace(record)
        lone = with_row_calibrations(calibrated(_blended(model, weights), uncached), uncached)
        record.lone_rows.append(LoneRows(weights, lone.calibrations, lone.row_calibrations))
    return replace(model, lone_rows=record.lone_rows[0])


def _needs_fellows(model: Model) -> bool:
    return model.lone_share is not None and model.lone_share < _MOSTLY_LONE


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


def _uses_fellows(fit: FittedCandidate) -> bool:
    design = fit.design
    return bool(
        not design.pooled
        or design.context
        or design.subcontext
        or design.summaries
        or needs_groups(fit.model)
    )
