"""What a reader is told about the study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table
from superlearner_h._reading import id_name
from tmle._design import Allocation, Design, Labels, Roles


@dataclass(frozen=True, eq=False)
class StudyFacts:
    """The arrays have one entry per stored cluster. `outcomes` is NaN for a cluster that has none.

    `source` is the user's table, for its checksum and its account of how it was read.
    """

    roles: Roles
    allocation: Allocation
    labels: Labels
    table: Table
    source: pd.DataFrame
    arm_masks: Array
    sizes: Array
    missing: Array
    outcomes: Array
    binary: bool
    strata: str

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
        return pd.DataFrame(rows, index=self.labels.arms.titles)


def describe_study(design: Design) -> StudyFacts:
    """Count and average, on the user's scale."""
    data, scale, strata = design.data, design.scale, design.rows.strata
    clusters, outcome = data.sample.clusters, data.sample.outcome
    weights = clusters.weights * data.seen
    with np.errstate(invalid="ignore"):
        outcomes = scale.low + scale.span * clusters.sum(weights * outcome) / clusters.sum(weights)
    return StudyFacts(
        roles=design.roles,
        allocation=design.allocation,
        labels=design.labels,
        table=design.table,
        source=design.rows.frame,
        arm_masks=data.arm_masks(),
        sizes=clusters.sizes,
        missing=clusters.sizes - data.seen_counts,
        outcomes=outcomes,
        strata="" if strata is None else f"{len(strata.names):,} strata of {id_name(strata.names)}",
        binary=(scale.low, scale.span) == (0, 1) and data.rarest_outcome is not None,
    )
