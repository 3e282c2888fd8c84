"""What a fitted `SuperLearner` holds."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clock, Column, Table
from superlearner_h._ensemble import Ensemble, Plan, quantile_of
from superlearner_h._forecasting import Forecaster
from superlearner_h._inspection import Background
from superlearner_h._intervals import Calibration, RowCalibration
from superlearner_h._known import ClassPrior, Known, KnownClasses, Prior, Trends


@dataclass(frozen=True, eq=False)
class LoneRows:
    """The `weights` of the candidates for rows that come without groups, and that blend's calibrations."""

    weights: Array
    row_calibrations: dict[str, RowCalibration] | None


@dataclass(frozen=True, eq=False)
class Model:
    """All that prediction needs, and all that is saved.

    It holds no training rows, unless inside the learners that saving has named in `row_keepers` or as the
    histories in `forecaster`, and no ids, unless in `known`. `calibrations` has one for each level, if the
    ensemble was cross-validated. `row_calibrations` are for rows of `"new"` clusters, of the first `trained`
    known ones (`"trained"`), of those that `update` has `"added"`, and for a `"forecast"`.
    `lone_share` is the share of training clusters with one row, if such a row is predicted differently.
    `lone_rows` predicts rows without groups. `small_sizes` count the rows of a small training cluster, and
    of a small subcluster.
    `classes` are in the order of the candidates' predictions, and `background` is what `explain` starts from.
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
    prior: Prior | ClassPrior | None = None
    known: Known | KnownClasses | None = None
    updated: bool = False
    row_calibrations: dict[str, RowCalibration] | None = None
    trained: int = 0
    clock: Clock | None = None
    forecaster: Forecaster | None = None
    trends: Trends | None = None
    lone_share: float | None = None
    dates: tuple[Clock, ...] = ()
    background: Background | None = None
    lone_rows: LoneRows | None = None
    small_sizes: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """The out-of-fold predictions and their rows. It stays in memory, and is never saved."""

    table: Table
    folds: Array
    predictions: Array
    plan: Plan

    @cached_property
    def cache(self) -> dict[str, RowCalibration]:
        """The calibrations of rows that have been needed so far. A fit leaves them until they are wanted."""
        return {}

    @cached_property
    def lone_cache(self) -> list[LoneRows | None]:
        """The blend for rows without groups, once it has been needed."""
        return []


def calibrated(model: Model, record: Record | None) -> Model:
    """Add the calibration of intervals for new clusters, and for their subclusters."""
    if record is None or not len(record.predictions) or record.table.sample.has_shares:
        return model
    sample = record.table.sample
    lines = model.ensemble.blend.by_level(record.predictions[0], sample.clusters)
    calibrations = [
        # The level's own line gives the errors of its means, and the rows' line their spread within it.
        Calibration.fit(level, sample.outcome - lines[-1] + level.spread(level.mean(lines[-1] - line)))
        for level, line in zip(sample.clusters.levels, lines, strict=False)
    ]
    return replace(model, calibrations=calibrations)


def with_background(model: Model, record: Record | None) -> Model:
    """Add what `explain` needs. A plain fit leaves that until it is wanted."""
    if model.background is not None or record is None:
        return model
    return replace(model, background=Background.of(model.ensemble, record.table.sample))


def missed_quantile(model: Model, record: Record) -> list[str]:
    """Warn if the loss asks for a quantile that the out-of-fold predictions are plainly not."""
    if (quantile := quantile_of(record.plan.scoring.loss)) is None or not len(record.predictions):
        return []
    sample = record.table.sample
    errors = sample.outcome - model.ensemble.blend.rows(record.predictions[0], sample.clusters)
    near = 0.05 * np.abs(errors).mean()  # a prediction may lie just beside a value that many outcomes have
    least, most = (np.average(errors <= limit, weights=sample.clusters.weights) for limit in (-near, near))
    chance = 0.04 + 1 / len(sample.clusters) + 2 * np.sqrt(quantile * (1 - quantile) / len(errors))
    if least - chance <= quantile <= most + chance:
        return []
    return [
        f"The loss asks for the {quantile:g} quantile, but {(least + most) / 2:.0%} of held-out outcomes lie "
        "below their predictions. Weights cannot turn means into quantiles: use the default library, or "
        f"learners such as QuantileRegression({quantile:g})."
    ]
