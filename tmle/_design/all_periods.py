"""The design of an analysis that uses every period, also the baseline and those that lack an arm."""

from dataclasses import replace

import numpy as np

from superlearner_h._support import counted
from tmle._notes import Note

from .columns import group_means, numbered
from .design import Design, build_design
from .layout import BASELINE, Comparison


def with_all_periods(design: Design, *, keep_lost: bool) -> Design:
    """Count the baseline's rows as controls, and keep each cluster-period of the two arms with an outcome.

    With `keep_lost`, also keep those without one, unless their arm has none in that period and stratum.
    """
    rows, layout = design.rows, design.rows.layout
    clusters, before = layout.clusters.codes, layout.arm == BASELINE
    usable = rows.usable & rows.selected
    later = usable & ~before & (layout.arm < layout.n_arms)
    if (strata := layout.strata) is not None:  # a baseline row may lack its cluster's stratum
        by_cluster = np.full(len(layout.clusters.names) + 1, -1)
        by_cluster[clusters[later]] = strata.codes[later]
        strata = replace(strata, codes=np.where(before, by_cluster[clusters], strata.codes))
    allocated = replace(layout.clusters, codes=np.where(np.isin(clusters, clusters[~before]), clusters, -1))
    layout = replace(
        layout,
        clusters=allocated,
        arm=np.where(before, layout.n_arms - 1, layout.arm),
        strata=strata,
        probability=None,
    )
    analyzed, notes = later | (before & usable & np.isin(clusters, clusters[later])), list(rows.notes)
    if unused := int(np.sum(before & ~analyzed & rows.selected)):
        text = (
            f"{counted(unused, 'row')} of the baseline left out, for want of an outcome, a weight or a later "
            "period in these arms."
        )
        notes.append(Note(text, "data"))

    part = layout.take(analyzed)
    cells = part.cluster_periods.codes
    has_outcome = ~np.isnan(rows.outcome.values[analyzed])
    is_empty = np.bincount(cells, has_outcome)[cells] == 0
    if keep_lost:
        assert part.stratum_periods is not None
        peers = numbered(part.stratum_periods.codes, part.arm)
        is_empty = np.bincount(peers, has_outcome)[peers] == 0
    if is_empty.any():
        text = f"{counted(len(np.unique(cells[is_empty])), 'cluster-period')} with no outcome left out."
        analyzed[analyzed] = ~is_empty
        notes.append(Note(text, "data"))
    part = layout.take(analyzed)
    assert part.stratum_periods is not None
    groups, arms = part.by_assignment(part.stratum_periods.codes), part.by_assignment(part.arm)
    shares = group_means(groups, np.eye(part.n_arms)[arms], np.ones(len(arms)))
    comparison = Comparison(None, shares, "", groups=groups, within_periods=False)
    every = replace(rows, layout=layout, baseline=None, as_given=rows, lost_blocks=False)
    return build_design(every, analyzed, notes, comparison)
