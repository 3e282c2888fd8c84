"""The flow of clusters and people through each arm (CONSORT's items 13 and 16)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design.layout import Rows


def observations_of(rows: Rows) -> Array:
    """Count the observations behind each row: its trials, or else 1."""
    return rows.outcome.sizes if "trials" in rows.outcome.totals else np.ones(len(rows.frame))


def people_of(rows: Rows, marked: Array) -> tuple[Array, Array]:
    """Number each row's person, and count the people that the `marked` rows stand for, each in one row."""
    places = np.arange(len(rows.frame))
    if rows.persons is None:
        return places, observations_of(rows) * marked
    own = rows.persons.codes
    persons = np.where(own < 0, -1 - places, rows.layout.clusters.codes * len(rows.persons.names) + own)
    return persons, np.isin(places, places[marked][np.unique_all(persons[marked]).indices]).astype(float)


def allocated_rows(rows: Rows) -> Array:
    """Mark the rows that were in one of the arms."""
    layout = rows.layout
    return (layout.arm >= 0) & (layout.arm < layout.n_arms) & (layout.clusters.codes >= 0) & rows.selected


def enrolled(rows: Rows) -> tuple[int, int]:
    """Count the clusters and the people of all the arms. One that was in several counts once."""
    allocated = allocated_rows(rows)
    return len(np.unique(rows.layout.clusters.codes[allocated])), round(people_of(rows, allocated)[1].sum())


def flow_table(rows: Rows, analyzed: Array, arms: list[Hashable], uptake: Array | None) -> pd.DataFrame:
    """Return stages × each arm's clusters and people. The allocated are lost, excluded or analyzed."""
    layout, allocated = rows.layout, allocated_rows(rows)
    cells = layout.clusters.codes
    if layout.periods is not None:
        cells = cells * (len(layout.periods.names) + 1) + layout.periods.codes + 1
    has_outcome, follow_up = ~np.isnan(rows.outcome.values), rows.outcome.follow_up

    def count(marked: Array) -> Array:
        return np.array([len(np.unique(cells[marked])), round(people_of(rows, marked)[1].sum())])

    found = {}
    for arm, name in enumerate(arms):
        own = allocated & (layout.arm == arm)
        used = own & has_outcome & analyzed
        every, seen, kept = count(own), count(own & has_outcome), count(used)
        stages = {"allocated": every}
        if uptake is not None:
            stages["took up the treatment"] = count(own & (uptake > 0))
        stages |= {"lost to follow-up": every - seen, "excluded": seen - kept, "analyzed": kept}
        if follow_up is not None:
            stages["of those, censored"] = kept - count(used & ~follow_up.censored)
        for place, noun in enumerate([f"{layout.cell_noun}s", "people"]):
            found[name, noun] = {stage: counts[place] for stage, counts in stages.items()}
    return pd.DataFrame(found).rename_axis(index="stage", columns=["arm", None])
