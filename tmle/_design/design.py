"""`Design`: the one record that a `Study` produces, and that estimation takes."""

from dataclasses import dataclass

import pandas as pd

from superlearner_h._data import Array, Table

from .data import StudyData
from .roles import Roles


@dataclass(frozen=True, eq=False)
class Scale:
    """The user's outcome is `low + span` times ours."""

    low: float
    span: float
    nonnegative: bool
    proportion: bool


@dataclass(frozen=True, eq=False)
class Labels:
    """The user's names for the arms, the event and the stored clusters and units."""

    treated: str
    control: str
    event: str | None
    clusters: pd.Index
    units: pd.Index


@dataclass(frozen=True, eq=False)
class Design:
    """A checked study: its arrays, and what is needed to answer in the user's terms.

    `rows` marks the rows of `frame` that are analyzed, and `table` has their order and ids.
    """

    roles: Roles
    data: StudyData
    scale: Scale
    labels: Labels
    table: Table
    frame: pd.DataFrame
    rows: Array
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
