"""Columns that describe a whole cluster."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import Ids, id_name
from superlearner_h._support import InputError, counted, listed, shown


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
