"""What a fitted `SuperLearner` holds."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from superlearner_h._data import Array, Column, Table
from superlearner_h._ensemble import Ensemble, Plan
from superlearner_h._known import Known, Prior

from .conformal import Calibration


@dataclass(frozen=True, eq=False)
class Model:
    """All that prediction needs, and all that is saved.

    It holds no training rows, unless inside the learners that saving has named in `row_keepers`, and no
    ids, unless in `known`. `calibrations` has one for each level, if the ensemble was cross-validated.
    """

    ensemble: Ensemble
    columns: tuple[Column, ...]
    names: tuple[Hashable, ...]
    classes: Array | None
    calibrations: list[Calibration]
    grouped: bool
    notes: list[str]
    row_keepers: tuple[str, ...] = ()
    outcome: str | None = None
    prior: Prior | None = None
    known: Known | None = None
    updated: bool = False


@dataclass(frozen=True, eq=False)
class Record:
    """The out-of-fold predictions and their rows. It stays in memory, and is never saved."""

    table: Table
    folds: Array
    predictions: Array
    plan: Plan


def calibrated(model: Model, record: Record | None) -> Model:
    """Add the calibration of intervals for new clusters, and for their subclusters."""
    if record is None or not len(record.predictions):
        return model
    sample = record.table.sample
    residuals = sample.outcome - model.ensemble.blend.rows(record.predictions[0], sample.clusters)
    return replace(
        model, calibrations=[Calibration.fit(level, residuals) for level in sample.clusters.levels]
    )
