"""Read each role's column, once for a study and all its subgroups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_ids, as_series, as_weights, id_columns
from superlearner_h._reading import Ids, combine_ids, id_name, read_ids
from superlearner_h._support import InputError, counted, listed, shown

from .allocation import Allocation, allocate
from .arms import read_exposure
from .outcome import read_outcome
from .roles import Roles


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of `frame` that are `analyzed`, with an entry for each in the other arrays."""

    frame: pd.DataFrame
    analyzed: Array
    exposed: Array
    outcome: Array
    weights: Array
    clusters: Ids
    blocks: Ids | None
    allocation: Allocation
    treated: str
    control: str
    event: str | None
    notes: list[str]

    def within(self, wanted: Array) -> "Rows":
        """Keep those that are `wanted`, a mask over all of `frame`."""
        kept, score = wanted[self.analyzed], self.allocation.score
        return replace(
            self,
            analyzed=self.analyzed & wanted,
            exposed=self.exposed[kept],
            outcome=self.outcome[kept],
            weights=self.weights[kept],
            clusters=self.clusters.take(kept),
            blocks=self.blocks and self.blocks.take(kept),
            allocation=replace(self.allocation, score=None if score is None else score[kept]),
            notes=[],
        )


def read_rows(whole: pd.DataFrame, roles: Roles) -> Rows:
    """Code the arms, the outcome and the ids, and leave out the rows that take no part."""
    value_labels = whole.attrs.get("value_labels", {})
    exposed, treated, control = read_exposure(
        whole[roles.exposure], roles.treated, value_labels.get(roles.exposure, {})
    )
    outcome, event, coding = read_outcome(
        whole, roles.outcome, roles.event, value_labels.get(roles.outcome, {})
    )
    weights = _read_weights(whole, roles.weights)
    analyzed, left_out = _leave_out(whole, roles, exposed, outcome, weights)
    frame, exposed = whole if analyzed.all() else whole[analyzed], exposed[analyzed]

    clusters = as_ids([frame[name] for name in id_columns(roles.cluster, frame)], "cluster id")
    exposure = per_cluster(
        exposed.astype(int), pd.Index([control, treated], name=roles.exposure), clusters, "exposure"
    )
    blocks, allocation = None, Allocation(roles.assignment_probability)
    notes = [*left_out, *coding, *clusters.notes()]
    if roles.block is not None:
        blocks = as_ids([frame[name] for name in id_columns(roles.block, frame)], "block")
        members = per_cluster(blocks.codes, blocks.names, clusters, "block")
        allocation = allocate(exposure, members, blocks.names, clusters.codes, roles.assignment_probability)
        notes += blocks.notes()
    return Rows(
        frame=whole,
        analyzed=analyzed,
        exposed=exposed,
        outcome=outcome[analyzed],
        weights=weights[analyzed],
        clusters=clusters,
        blocks=blocks,
        allocation=allocation,
        treated=treated,
        control=control,
        event=event,
        notes=notes,
    )


def per_cluster(codes: Array, levels: pd.Index, clusters: Ids, role: str) -> Array:
    """Return each cluster's position among the `levels` of a column that may not vary within clusters."""
    found = np.empty(len(clusters.names), dtype=int)
    found[clusters.codes] = codes
    if (differs := found[clusters.codes] != codes).any():
        first = clusters.codes[differs][0]
        raise InputError(
            f"The {role} {shown(id_name(levels))} varies within cluster {shown(clusters.names[first])} "
            f"({listed(levels[pd.unique(codes[clusters.codes == first])])}); it does so in "
            f"{counted(len(np.unique(clusters.codes[differs])), 'cluster')}. It must be the same for a whole "
            f"cluster. Correct those rows or, if {shown(id_name(clusters.names))} restarts in each site or "
            "arm, give both columns as the cluster id."
        )
    return found


def _read_weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    return as_weights(frame[weights] if np.isscalar(weights) else as_series(weights, frame, "weights"))


def _leave_out(
    frame: pd.DataFrame, roles: Roles, exposed: Array, outcome: Array, weights: Array
) -> tuple[Array, list[str]]:
    """Drop the rows that take no part, and report them."""
    rows = np.ones(len(frame), dtype=bool)
    reasons, notes = {"their weight is zero": weights == 0}, []
    if roles.missing_outcomes == "drop":
        reason = "their outcome is missing; complete-case analysis is biased if they differ from the others"
        reasons[reason] = np.isnan(outcome)
    for reason, unwanted in reasons.items():
        if (dropped := rows & unwanted).any():
            parts = [read_ids(frame[name]) for name in id_columns(roles.cluster, frame)]
            codes, named = combine_ids(parts).codes, np.all([part.codes >= 0 for part in parts], axis=0)
            lost = len(np.setdiff1d(codes[named & dropped], codes[named & rows & ~dropped]))
            treated = int(exposed[dropped].sum())
            emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
            notes.append(
                f"{counted(int(dropped.sum()), 'row')} left out ({treated:,} treated, "
                f"{dropped.sum() - treated:,} control{emptied}) because {reason}."
            )
            rows = rows & ~dropped
    return rows, notes
