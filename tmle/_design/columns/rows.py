"""Read each role's column, once for a study and all its subgroups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_ids, as_series, as_weights, id_columns, levels_of
from superlearner_h._reading import Ids, combine_ids, read_ids
from superlearner_h._support import counted, listed

from .allocation import Allocation, Groups, allocate, check_strata
from .arms import Arms, read_arms
from .membership import per_cluster
from .outcomes import Outcome
from .probability import read_probability
from .roles import Roles


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of `frame` that are `analyzed`, with an entry for each in the other arrays."""

    frame: pd.DataFrame
    analyzed: Array
    arms: Arms
    exposure: Array
    outcome: Outcome
    weights: Array
    clusters: Ids
    blocks: Ids | None
    strata: Ids | None
    notes: list[str]

    def within(self, wanted: Array) -> "Rows":
        """Keep those that are `wanted`, a mask over all of `frame`."""
        kept = wanted[self.analyzed]
        return replace(
            self,
            analyzed=self.analyzed & wanted,
            exposure=self.exposure[kept],
            outcome=self.outcome.take(kept),
            weights=self.weights[kept],
            clusters=self.clusters.take(kept),
            blocks=self.blocks and self.blocks.take(kept),
            strata=self.strata and self.strata.take(kept),
            notes=[],
        )

    @property
    def cluster_arms(self) -> Array:
        """Each cluster's arm."""
        names = pd.Index(self.arms.names, name=", ".join(map(str, self.arms.levels.names)))
        return per_cluster(self.exposure, names, self.clusters, "exposure")

    @property
    def groups(self) -> Groups | None:
        """The groups within which the arms were shared out."""
        for ids, noun, plural in ((self.blocks, "block", "blocks"), (self.strata, "stratum", "strata")):
            if ids is not None:
                return Groups(noun, plural, per_cluster(ids.codes, ids.names, self.clusters, noun), ids.names)
        return None


def read_rows(whole: pd.DataFrame, roles: Roles) -> Rows:
    """Code the arms, the outcome and the ids, and leave out the rows that take no part."""
    arms, exposure = read_arms(whole, roles)
    outcome = roles.kind.read(whole, roles.event)
    weights = _read_weights(whole, roles.weights)
    analyzed, left_out = _leave_out(whole, roles, arms, exposure, outcome, weights)
    frame = whole if analyzed.all() else whole[analyzed]

    def ids(given: Any, role: str) -> Ids:
        return as_ids([frame[name] for name in id_columns(given, frame)], role)

    clusters = ids(roles.cluster, "cluster id")
    blocks = None if roles.block is None else ids(roles.block, "block")
    strata = None if roles.strata is None else ids(roles.strata, "stratum")
    merged = [note for each in (clusters, blocks, strata) if each for note in each.notes()]
    return Rows(
        frame=whole,
        analyzed=analyzed,
        arms=arms,
        exposure=exposure[analyzed],
        outcome=outcome.take(analyzed),
        weights=weights[analyzed],
        clusters=clusters,
        blocks=blocks,
        strata=strata,
        notes=[*left_out, *outcome.notes, *merged],
    )


def read_allocation(rows: Rows, roles: Roles) -> Allocation:
    """Find how the exposure was shared out among these rows' clusters."""
    exposure, groups = rows.cluster_arms, rows.groups
    if rows.strata and groups:
        check_strata(groups, exposure, rows.arms)
    stated = read_probability(roles, rows.arms, rows.frame, rows.analyzed, rows.clusters)
    return allocate(rows.arms, exposure, groups, stated, roles.is_randomized)


def _read_weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    return as_weights(frame[weights] if np.isscalar(weights) else as_series(weights, frame, "weights"))


def _leave_out(
    frame: pd.DataFrame, roles: Roles, arms: Arms, exposure: Array, outcome: Outcome, weights: Array
) -> tuple[Array, list[str]]:
    """Drop the rows that take no part, and report them."""
    rows, reasons, notes = exposure >= 0, {"their weight is zero": weights == 0}, []
    reasons[f"they have {roles.kind.nothing}"] = outcome.sizes == 0
    if not rows.all():
        others = listed(levels_of(frame[roles.exposure][~rows]))
        notes.append(f"{counted(np.sum(~rows), 'row')} left out, because they are in other arms ({others}).")
    if roles.missing_outcomes == "drop":
        reason = "their outcome is missing; complete-case analysis is biased if they differ from the others"
        reasons[reason] = np.isnan(outcome.values)
    for reason, unwanted in reasons.items():
        if (dropped := rows & unwanted).any():
            parts = [read_ids(frame[name]) for name in id_columns(roles.cluster, frame)]
            codes, named = combine_ids(parts).codes, np.all([part.codes >= 0 for part in parts], axis=0)
            lost = len(np.setdiff1d(codes[named & dropped], codes[named & rows & ~dropped]))
            counts = [f"{count:,}" for count in np.bincount(exposure[dropped], minlength=len(arms))]
            emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
            notes.append(
                f"{counted(dropped.sum(), 'row')} left out ({arms.tally(counts)}{emptied}) because {reason}."
            )
            rows = rows & ~dropped
    return rows, notes
