"""What a reader is told about the study."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table, sum_by
from superlearner_h._reading import id_name
from tmle._design import Design, Labels, Roles, StudyData, written
from tmle._estimation import Hazard, Run

from .notes import design_assumptions

_MOST_POINTS = 500


@dataclass(frozen=True, eq=False)
class StudyFacts:
    """The arrays have one entry for each arm's part of a cluster, in each period. `outcomes` may be NaN.

    `source` is the user's table, for its checksum and its account of how it was read. `totals` go by arm, and
    so do the `curves` of a time to an event: times, above Kaplan and Meier's risks by then. `layout`
    is clusters × periods, of which some were `compared`.
    """

    roles: Roles
    probability: str
    labels: Labels
    table: Table
    source: pd.DataFrame
    arm_masks: Array
    sizes: Array
    missing: Array
    outcomes: Array
    totals: dict[str, Array]
    curves: list[Array]
    strata: str
    n_clusters: int
    covariates: tuple[Hashable, ...]
    assumptions: list[str]
    layout: pd.DataFrame | None
    compared: pd.Index | None

    @property
    def unit_name(self) -> str:
        """The column, or columns, of the independent units."""
        return str(id_name(self.labels.units))

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's level, and its counts of clusters, rows and missing outcomes."""
        rows = [
            {
                "level": level,
                "clusters": int(arm.sum()),
                "rows": int(self.sizes[arm].sum()),
                "min_size": int(self.sizes[arm].min()),
                "median_size": float(np.median(self.sizes[arm])),
                "max_size": int(self.sizes[arm].max()),
                "missing_outcomes": int(self.missing[arm].sum()),
            }
            for arm, level in zip(self.arm_masks, self.labels.arms.names, strict=True)
        ]
        totals = {
            name: each if name == "time" else each.round().astype(int) for name, each in self.totals.items()
        }
        return pd.DataFrame(rows, index=self.labels.arms.titles).assign(**totals)


def describe_study(design: Design, run: Run) -> StudyFacts:
    """Count and average, on the user's scale."""
    data, scale, rows, chances = design.data, design.scale, design.rows, design.allocation.probability
    clusters, outcome = data.sample.clusters, run.completion.data.sample.outcome
    homes = rows.homes.codes[design.table.order.rows[clusters.starts]]
    parts, keys = pd.factorize(homes * data.n_arms + data.exposure)
    weights = clusters.weights * data.seen
    sums, totals = (sum_by(parts, clusters.sum(each)) for each in (weights * outcome, weights))
    return StudyFacts(
        roles=design.roles,
        probability=written(chances) if chances and data.score is None else "",
        labels=design.labels,
        table=design.table,
        source=rows.frame,
        arm_masks=keys % data.n_arms == np.arange(data.n_arms)[:, None],
        sizes=sum_by(parts, clusters.sizes).astype(int),
        missing=sum_by(parts, clusters.sizes - data.seen_counts).astype(int),
        outcomes=scale.low + scale.span * sums / np.where(totals > 0, totals, np.nan),
        totals=design.totals,
        curves=_curves(data),
        strata=f"{len(rows.strata.names):,} strata of {id_name(rows.strata.names)}" if rows.strata else "",
        n_clusters=len(rows.clusters.names),
        covariates=tuple(dict.fromkeys(data.sample.offered + data.strata_columns)),
        assumptions=design_assumptions(design),
        layout=rows.layout,
        compared=rows.periods.names if rows.periods else None,
    )


def _curves(data: StudyData) -> list[Array]:
    if data.follow_up is None:
        return []
    clusters, curves = data.sample.clusters, []
    for rows in map(clusters.spread, data.arm_masks()):
        follow_up = data.follow_up.take(rows)
        times = np.unique([0, *follow_up.times[follow_up.events], follow_up.horizon])
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).round().astype(int))]
        curves.append(np.array([times, -np.expm1(-Hazard.fit(follow_up, clusters.weights[rows]).at(times))]))
    return curves
