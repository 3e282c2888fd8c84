"""What a fitted `SuperLearner` holds."""

from collections.abc import Hashable
from dataclasses import dataclass

from superlearner_h._data import Array, Column, Table
from superlearner_h._ensemble import Ensemble

from .conformal import Calibration


@dataclass(frozen=True, eq=False)
class Model:
    """All that prediction needs, and all that is saved.

    It holds no training rows, unless inside the learners that saving has named in `row_keepers`.
    """

    ensemble: Ensemble
    columns: tuple[Column, ...]
    names: tuple[Hashable, ...]
    classes: Array | None
    calibration: Calibration | None
    grouped: bool
    notes: list[str]
    row_keepers: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Record:
    """The out-of-fold predictions and their rows. It stays in memory, and is never saved."""

    table: Table
    folds: Array
    predictions: Array
