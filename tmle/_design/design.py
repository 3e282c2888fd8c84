"""`Design`: the one record that a `Study` produces, and that estimation takes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table

from .columns import Allocation, Arms, Roles, Rows, Scale, Wording
from .data import StudyData


@dataclass(frozen=True, eq=False)
class Labels:
    """The user's names for the arms, the outcome and the stored clusters and units."""

    arms: Arms
    outcome: Wording
    clusters: pd.Index
    units: pd.Index
    unit_noun: str


@dataclass(frozen=True, eq=False)
class Design:
    """A checked study: its arrays, and what is needed to answer in the user's terms.

    `table` has the order and the ids of the `rows`.
    """

    roles: Roles
    data: StudyData
    scale: Scale
    labels: Labels
    table: Table
    rows: Rows
    allocation: Allocation
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def totals(self) -> dict[str, Array]:
        """What the outcome adds up in each arm, such as its events."""
        return {
            name: np.bincount(self.rows.exposure, each) for name, each in self.rows.outcome.totals.items()
        }

    @property
    def rarest_outcome(self) -> int | None:
        """The fewest events, or trials without one, in an arm. None if the outcome does not count events."""
        if totals := self.totals:
            return int(min(totals["events"].min(), (totals.get("trials", np.inf) - totals["events"]).min()))
        arms = self.data.observed_outcomes()
        if not all(((arm == 0) | (arm == 1)).all() for arm in arms):
            return None
        return min(int(min(arm.sum(), (1 - arm).sum())) for arm in arms)
