"""`Design`: the one record that a `Study` produces, and that estimation takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table
from tmle._notes import Note

from .checks import check_study
from .columns import Arms, Roles, Scale, Wording, crossed
from .consort import allocated_rows, baseline_table, enrolled, flow_table, observations_of, switches_arm
from .correlation import Clustering, clustering
from .encoded import StudyData, encode_study, fill_blanks_of_the_lost
from .labels import Labels
from .layout import BASELINE, Comparison, Layout, Rows, compare_within_groups, for_small_groups


@dataclass(frozen=True, eq=False)
class Design:
    """A checked study. `rows` has the whole table, and the other records its `analyzed` rows.

    A design with `labels` is only for describing.
    """

    rows: Rows
    analyzed: Array
    layout: Layout
    comparison: Comparison
    data: StudyData
    table: Table
    scale: Scale
    notes: tuple[Note, ...]
    labels: Labels | None = None

    @property
    def roles(self) -> Roles:
        """The study's arguments."""
        return self.rows.roles

    @cached_property
    def arms(self) -> Arms:
        """The arms, and which of them are compared."""
        return self.labels.arms(self.rows.arms) if self.labels else self.rows.arms

    @cached_property
    def wording(self) -> Wording:
        """The words for the outcome."""
        outcome = self.rows.outcome.take(self.analyzed)
        return self.labels.wording(self.roles, outcome) if self.labels else self.roles.kind.wording(outcome)

    def baseline_table(self, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Describe these columns by arm or, by default, the covariates."""
        columns = self.roles.covariates if columns is None else columns
        return baseline_table(self.rows.original, self.arms.names, columns, self.labels or Labels())

    def flow(self, uptake: Array | None = None) -> pd.DataFrame:
        """Count each arm's clusters and people at each stage. `uptake` is each row's, if that is known."""
        return flow_table(self.rows.original, self.analyzed, list(self.arms.names), uptake)

    @property
    def enrolled(self) -> tuple[int, int]:
        """The numbers of clusters and of people in all the arms."""
        return enrolled(self.rows.original)

    @property
    def observations(self) -> tuple[int, int]:
        """How many are in the arms, and how many of those are left out though they have an outcome."""
        rows = self.rows.original
        counts = observations_of(rows) * allocated_rows(rows)
        return round(counts.sum()), round(counts[~self.analyzed & ~np.isnan(rows.outcome.values)].sum())

    @cached_property
    def switches_arm(self) -> bool:
        """Whether any cluster, or with an individual exposure any person, is at two levels."""
        return switches_arm(self.rows.original)

    @cached_property
    def n_levels(self) -> int:
        """The number of the exposure's levels, of which some may be joined or not compared."""
        rows = self.rows.original
        return len(rows.frame.loc[rows.layout.arm != BASELINE, list(self.roles.exposures)].drop_duplicates())

    @property
    def regroups_arms(self) -> bool:
        """Whether some of the study's arms are joined or left out."""
        return self.n_levels > self.data.n_arms

    def stored(self, by_row: Array) -> Array:
        """Take an analyzed row's value for each assignment unit, in the order of `data`."""
        return by_row[self.table.order.rows[self.data.assignments.starts]]

    @cached_property
    def stored_rows(self) -> Array:
        """The place in the whole table of each row of `data`."""
        return np.flatnonzero(self.analyzed)[self.table.order.rows]

    @cached_property
    def units(self) -> pd.Index:
        """The ids of the independent units, in the order of `data`."""
        return self.layout.units.names[pd.unique(self.stored(self.layout.units.codes))]

    @cached_property
    def totals(self) -> dict[str, Array]:
        """What the outcome adds up in each arm, such as its events."""
        totals = self.rows.outcome.totals.items()
        return {name: np.bincount(self.layout.arm, each[self.analyzed]) for name, each in totals}

    @cached_property
    def is_risk(self) -> bool:
        """Whether an arm's mean is the chance of an event."""
        is_binary = np.isin(self.data.sample.outcome, (0, 1)).all() and (self.scale.low, self.scale.span) == (
            0,
            1,
        )
        return self.scale.proportion and bool(self.totals or is_binary)

    @cached_property
    def clustering(self) -> Clustering:
        """The intracluster correlation or k, unless rows are assigned one by one."""
        layout = self.layout
        if layout.individual:
            return Clustering()
        stored = self.stored_rows
        persons = None if self.rows.persons is None else self.rows.persons.codes[stored]
        ids = crossed(layout.blocks, layout.periods) if layout.blocks else layout.stratum_periods
        groups = np.zeros(len(self.data.exposure), dtype=int) if ids is None else self.stored(ids.codes)
        return clustering(self.data, self.rows.outcome.take(stored), groups, persons)


def build_design(
    rows: Rows, analyzed: Array, notes: list[Note], comparison: Comparison | None = None
) -> Design:
    """Encode the `analyzed` rows, and check the study that they make."""
    layout = rows.layout.take(analyzed)
    if comparison is None:
        comparison = for_small_groups(compare_within_groups(layout, rows.arms), rows, analyzed, layout)
    filled, filling = fill_blanks_of_the_lost(rows, analyzed)
    data, table, scale, encoding = encode_study(filled, analyzed, layout, comparison)
    doubts = check_study(rows, analyzed, layout, comparison, data, table.order.clusters)
    notes = [*notes, *comparison.notes, *encoding, *filling, *doubts]
    return Design(rows, analyzed, layout, comparison, data, table, scale, tuple(notes))
