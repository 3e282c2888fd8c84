"""`Design`: the one record that a `Study` produces, and that estimation takes."""

from dataclasses import dataclass

import pandas as pd

from superlearner_h._data import Table

from .columns import Roles, Rows, Scale
from .data import StudyData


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

    `table` has the order and the ids of the `rows`. `probability` is a trial's chance of exposure, which
    `data.score` replaces where it differs between blocks.
    """

    roles: Roles
    data: StudyData
    scale: Scale
    labels: Labels
    table: Table
    rows: Rows
    probability: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
