"""Gather the held-out errors on which intervals for rows are calibrated."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array
from superlearner_h._intervals import Predicted, RowCalibration
from superlearner_h._known import PROBE_FOLDS, Prior, Training
from superlearner_h._support import single_threaded

from .knowing import training_batch
from .model import Model, Record

_ENOUGH_ROWS = 2000


def with_row_calibrations(model: Model, record: Record | None, *, for_update: bool = False) -> Model:
    """Add the calibration of each kind of row that the model has, or with `for_update` could come to have."""
    if record is None or not len(record.predictions) or record.table.sample.has_shares:
        return model
    found, batch = record.cache, training_batch(record)
    kinds = {"trained": model.trained > 0, "added": model.updated or for_update}
    missing = [kind for kind, needed in kinds.items() if needed and kind not in found]
    with single_threaded():
        if "new" not in found and "new" not in (model.row_calibrations or {}):
            rows = np.flatnonzero(batch.sample.clusters.weights)
            predictions = model.ensemble.blend.rows(record.predictions[0], batch.sample.clusters)[rows]
            errors = Predicted(rows, predictions, batch.row_precisions[rows] ** -0.5)
            found["new"] = RowCalibration.fit(batch, errors)
        # A binary outcome's intervals need no errors, and nor do a forecaster's other rows.
        if missing and isinstance(model.prior, Prior) and model.forecaster is None and model.classes is None:
            training = Training.read(model.ensemble, record.plan, batch, record.predictions)
            for kind in missing if training.batch.sample.clusters.levels[-1].sizes.max() > 1 else []:
                errors = _known_errors(training, model.prior, refit=kind == "trained")
                found[kind] = RowCalibration.fit(training.batch, errors)
    return replace(model, row_calibrations=found | (model.row_calibrations or {}))


def _known_errors(training: Training, prior: Prior, *, refit: bool) -> Predicted:
    """Hold out a fifth of each cluster's rows at a time, and predict them from the others.

    With `refit` it is done as for training clusters, whose other rows the learners have seen. Otherwise it is
    done as for clusters that `update` adds.
    """
    carry_over = training.carry_over(prior) if refit else None
    parts: list[tuple[Array, Array, Array]] = []
    for out in map(training.held_out, range(PROBE_FOLDS)):
        if sum(len(rows) for rows, _, _ in parts) >= _ENOUGH_ROWS or not out.any():
            continue
        if refit:
            rest, unseen = training.without(out), training.batch.keep_rows(out)
            known = rest.known(prior, carry_over)
            prediction = known.predict(rest.ensemble, unseen)
            parts.append((np.flatnonzero(out), prediction.rows, known.spreads(prediction, unseen)))
        else:
            parts.append((np.flatnonzero(out), *training.as_if_added(prior, out)))
    return Predicted(*map(np.concatenate, zip(*parts, strict=True)))
