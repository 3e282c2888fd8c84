"""The flow of clusters and people through each arm (CONSORT's items 13 and 16)."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design.columns import lies_within
from tmle._design.layout import BASELINE, Rows


def observations_of(rows: Rows) -> Array:
    """Count the observations behind each row: its trials, or else 1."""
    return rows.outcome.sizes if "trials" in rows.outcome.totals else np.ones(len(rows.frame))


def person_codes(rows: Rows) -> Array:
    """Number each row's person. A row without an id is a person of its own."""
    places = np.arange(len(rows.frame))
    if rows.persons is None:
        return places
    own = rows.persons.codes
    return np.where(own < 0, -1 - places, rows.layout.clusters.codes * len(rows.persons.names) + own)


def people_of(rows: Rows, marked: Array) -> Array:
    """Count the people that the `marked` rows stand for, each in just one of those rows."""
    if rows.persons is None:
        return observations_of(rows) * marked
    people = np.zeros(len(marked))
    people[np.flatnonzero(marked)[np.unique_all(person_codes(rows)[marked]).indices]] = 1
    return people


def allocated_rows(rows: Rows) -> Array:
    """Mark the rows that were in one of the arms."""
    layout = rows.layout
    return (layout.arm >= 0) & (layout.arm < layout.n_arms) & (layout.clusters.codes >= 0) & rows.selected


def switches_arm(rows: Rows) -> bool:
    """Tell whether a cluster, or with an individual exposure a person, changes level after the baseline."""
    later = rows.layout.arm != BASELINE
    return not lies_within(_holders(rows)[later], rows.layout.arm[later])


def allocated_arms(rows: Rows) -> Array:
    """Give each row its arm, or -1. Where nobody switches, a baseline row has the arm of the later ones.

    One that has no later rows has the arm of its exposure, if that column holds the arms at baseline.
    """
    layout, before = rows.layout, rows.layout.arm == BASELINE
    arms = layout.arm

    def of_later_rows(codes: Array) -> Array:
        found = np.full(codes.max() + 1, -1)
        found[codes[~before]] = layout.arm[~before]
        return found[codes]

    if before.any() and not switches_arm(rows):
        arms = of_later_rows(_holders(rows))
        spellings = rows.frame.groupby(list(rows.roles.exposures), dropna=False, observed=True).ngroup()
        spelled = of_later_rows(spellings.to_numpy())
        known = before & (arms >= 0)
        arms = spelled if len(np.unique(arms[known])) > 1 and (spelled == arms)[known].all() else arms
    return np.where((layout.clusters.codes >= 0) & rows.selected, arms, -1)


def _holders(rows: Rows) -> Array:
    """Number what is given an arm: the clusters, or the people."""
    codes = person_codes(rows) if rows.layout.individual else rows.layout.clusters.codes
    return np.unique_inverse(codes).inverse_indices


def _count(rows: Rows, cells: Array, marked: Array) -> Array:
    """Count cells and people. Without ids, nothing tells a baseline's people from the later ones."""
    counted = marked if rows.persons is not None else marked & (rows.layout.arm != BASELINE)
    return np.array([len(np.unique(cells[marked])), round(people_of(rows, counted).sum())])


def enrolled(rows: Rows) -> tuple[int, int]:
    """Count the clusters and the people of the compared arms. One that was in several counts once."""
    clusters, arms = rows.layout.clusters.codes, allocated_arms(rows)
    marked = (arms < rows.layout.n_arms) & (clusters >= 0) & rows.selected
    marked &= (arms >= 0) | (not rows.layout.individual)  # a person may be seen at baseline, and get no arm
    n_clusters, n_people = _count(rows, clusters, marked).tolist()
    return n_clusters, n_people


def flow_table(rows: Rows, analyzed: Array, arms: list[Hashable], uptake: Array | None) -> pd.DataFrame:
    """Return stages × each arm's clusters and people. The allocated are lost, excluded or analyzed."""
    layout, allocated = rows.layout, allocated_arms(rows)
    cells, noun = layout.clusters.codes, "clusters"
    if layout.periods is not None and switches_arm(rows):
        noun = "cluster-periods"
        cells = cells * (len(layout.periods.names) + 1) + layout.periods.codes + 1
    has_outcome, follow_up = ~np.isnan(rows.outcome.values) & allocated_rows(rows), rows.outcome.follow_up
    count, found = partial(_count, rows, cells), {}
    for arm, name in enumerate(arms):
        own = allocated == arm
        used = own & has_outcome & analyzed
        every, seen, kept = count(own), count(own & has_outcome), count(used)
        stages = {"allocated": every}
        if uptake is not None:
            stages["took up the treatment"] = count(own & (uptake > 0))
        stages |= {"lost to follow-up": every - seen, "excluded": seen - kept, "analyzed": kept}
        if follow_up is not None:
            stages["of those, censored"] = kept - count(used & ~follow_up.censored)
        for place, counted in enumerate([noun, "people"]):
            found[name, counted] = {stage: counts[place] for stage, counts in stages.items()}
    return pd.DataFrame(found).rename_axis(index="stage", columns=["arm", None])
