"""Add a second file's cluster-level columns to the rows of the first."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, counted, folded, listed, unknown_column

from .formats import RawTable
from .ids import combine_ids, read_ids


def join_clusters(
    frames: Sequence[pd.DataFrame], raws: Sequence[RawTable], on: Sequence[str], attrs: dict[str, Any]
) -> pd.DataFrame:
    """Match by the id columns `on`, and report in `attrs` the ids that only one file has."""
    (rows, clusters), (first, second) = frames, (raw.name for raw in raws)
    spelled = {folded(name): name for name in [*clusters.columns, *rows.columns]}
    on = [spelled.get(folded(name), name) for name in on]
    for raw in raws:
        if absent := [name for name in on if name not in raw.frame.columns]:
            raise unknown_column(absent[0], raw.header, f"in {raw.name}, to join by")
    if shared := [name for name in clusters.columns if name not in on and name in rows.columns]:
        raise InputError(
            f"Both {first} and {second} have the column {listed(shared)}. Rename or drop it in one."
        )

    parts = [read_ids(pd.concat([rows[name], clusters[name]])) for name in on]
    ids, complete = combine_ids(parts), np.all([part.codes >= 0 for part in parts], axis=0)
    used, known = np.split(np.where(complete, ids.codes, -1), [len(rows)])
    attrs["notes"] += ids.notes()
    extra = clusters.drop(columns=on).set_axis(known)
    extra = extra[~pd.concat([extra.index.to_series(), extra], axis=1).duplicated().to_numpy()]
    if len(bad := extra.index[extra.index.duplicated() | (extra.index < 0)].unique()):
        names = [ids.names[code] if code >= 0 else "(empty)" for code in bad]
        raise InputError(
            f"{second} must have one row for each id in {listed(on)}. Correct the rows of {listed(names)}."
        )

    wanted = pd.Index(used[used >= 0]).unique()
    absent, spare = (
        ids.names[wanted.difference(known, sort=False)],
        ids.names[extra.index.difference(wanted, sort=False)],
    )
    if len(absent) == len(wanted):
        raise InputError(
            f"No id in {listed(on)} matches: {first} has {listed(absent, 3)}, and {second} has "
            f"{listed(spare, 3)}. Leading zeros and letter case count, so write them alike."
        )
    if len(absent):
        attrs["warnings"].append(
            f"{second} has no row for {counted(len(absent), 'id')} ({listed(absent)}), whose joined columns "
            "are missing."
        )
    if len(spare):
        attrs["warnings"].append(
            f"{second} has {counted(len(spare), 'id')} that {first} lacks ({listed(spare)})."
        )
    return pd.concat([rows, extra.reindex(used).set_axis(rows.index)], axis=1)
