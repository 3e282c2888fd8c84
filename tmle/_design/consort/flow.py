"""The flow of clusters and people through each arm (CONSORT's items 13 and 16)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design.layout import Rows


def people_of(rows: Rows) -> Array:
    """Count the people behind each row: its trials, or else 1."""
    return rows.outcome.sizes if "trials" in rows.outcome.totals else np.ones(len(rows.frame))


def allocated_rows(rows: Rows) -> Array:
    """Mark the rows that were in one of the arms."""
    layout = rows.layout
    return (layout.arm >= 0) & (layout.arm < layout.n_arms) & (layout.clusters.codes >= 0) & rows.selected


def flow_table(rows: Rows, analyzed: Array, arms: list[Hashable], uptake: Array | None) -> pd.DataFrame:
    """Return stages × each arm's clusters and people. The allocated are lost, excluded or analyzed."""
    layout, people, allocated = rows.layout, people_of(rows), allocated_rows(rows)
    cells = layout.clusters.codes
    if layout.periods is not None:
        cells = cells * (len(layout.periods.names) + 1) + layout.periods.codes + 1
    has_outcome, follow_up = ~np.isnan(rows.outcome.values), rows.outcome.follow_up
    noun, found = f"{layout.cell_noun}s", {}
    for arm, name in enumerate(arms):
        own = allocated & (layout.arm == arm)
        seen, used = own & has_outcome, own & has_outcome & analyzed
        every, some, kept = (len(np.unique(cells[each])) for each in (own, seen, used))
        stages = {"allocated": (every, own)}
        if uptake is not None:
            stages["took up the treatment"] = len(np.unique(cells[own & (uptake > 0)])), own & (uptake > 0)
        stages["lost to follow-up"] = every - some, own & ~seen
        stages["excluded"] = some - kept, seen & ~used
        stages["analyzed"] = kept, used
        if follow_up is not None:
            censored = used & follow_up.censored
            stages["of those, censored"] = kept - len(np.unique(cells[used & ~censored])), censored
        found[name, noun] = {stage: count for stage, (count, _) in stages.items()}
        found[name, "people"] = {stage: round(people[marked].sum()) for stage, (_, marked) in stages.items()}
    return pd.DataFrame(found).rename_axis(index="stage", columns=["arm", None])
