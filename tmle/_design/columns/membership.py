"""Columns that describe a whole cluster, and ids that lie within others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import Ids, id_name
from superlearner_h._support import InputError, counted, listed, shown


def per_cluster(codes: Array, levels: pd.Index, clusters: Ids, role: str, other: str = "") -> Array:
    """Return each cluster's position among the `levels` of a column that may not vary within clusters.

    `other` names a further remedy.
    """
    found = np.empty(len(clusters.names), dtype=int)
    found[clusters.codes] = codes
    if (differs := found[clusters.codes] != codes).any():
        first = clusters.codes[differs][0]
        raise InputError(
            f"The {role} {shown(id_name(levels))} varies within cluster {shown(clusters.names[first])} "
            f"({listed(levels[pd.unique(codes[clusters.codes == first])])}); it does so in "
            f"{counted(len(np.unique(clusters.codes[differs])), 'cluster')}. It must be the same for a whole "
            f"cluster. Correct those rows or, if {shown(id_name(clusters.names))} restarts in each site or "
            f"arm, give both columns as the cluster id.{other}"
        )
    return found


def crossed(first: Ids, second: Ids | None) -> Ids:
    """Make one id of two, either of which may be of several columns."""
    if second is None:
        return first
    pairs, codes = np.unique(first.codes * len(second.names) + second.codes, return_inverse=True)
    places = zip((first, second), np.divmod(pairs, len(second.names)), strict=True)
    parts = [
        ids.names[at].get_level_values(level) for ids, at in places for level in range(ids.names.nlevels)
    ]
    return replace(first, codes=codes, names=pd.MultiIndex.from_arrays(parts))


def lies_within(inner: Ids, outer: Ids) -> bool:
    """Tell whether each of the `inner` ids has just one of the `outer`."""
    return len(crossed(inner, outer).names) == len(inner.names)


def group_means(ids: Ids, values: Array, weights: Array) -> Array:
    """Give each row its group's weighted mean of the values that are there, or NaN if none is."""
    weights = weights * ~np.isnan(values)
    sums, totals = np.bincount(ids.codes, weights * np.nan_to_num(values)), np.bincount(ids.codes, weights)
    return (sums / np.where(totals > 0, totals, np.nan))[ids.codes]
