"""Ids that are crossed with others or nested in them, and columns that describe a whole cluster."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._reading import Ids, id_name
from superlearner_h._support import InputError, counted, label, listed, shown


def check_constant(codes: Array, levels: pd.Index, clusters: Ids, role: str, remedy: str = "") -> None:
    """Refuse a column, coded by its `levels`, that varies within `clusters`. `remedy` is a further one."""
    found = np.empty(len(clusters.names), dtype=int)
    found[clusters.codes] = codes
    if (differs := found[clusters.codes] != codes).any():
        first = clusters.codes[differs][0]
        raise InputError(
            f"The {role} {shown(id_name(levels))} varies within cluster {shown(clusters.names[first])} "
            f"({listed(levels[pd.unique(codes[clusters.codes == first])])}); it does so in "
            f"{counted(len(np.unique(clusters.codes[differs])), 'cluster')}. It must be the same for a whole "
            f"cluster. Correct those rows or, if {shown(id_name(clusters.names))} restarts in each site or "
            f"arm, give both columns as the cluster id.{remedy}"
        )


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


def lies_within(inner: Array, outer: Array) -> bool:
    """Tell whether each of the `inner` codes goes with just one of the `outer`."""
    found = np.empty(inner.max() + 1, dtype=outer.dtype)
    found[inner] = outer
    return bool((found[inner] == outer).all())


def numbered(*keys: Any) -> Array:
    """Number the distinct combinations of the keys in order of appearance, which owes nothing to spelling."""
    table = np.column_stack(keys)
    return pd.factorize(
        table[:, 0] if table.shape[1] == 1 else np.unique(table, axis=0, return_inverse=True)[1].ravel()
    )[0]


def group_means(codes: Array, values: Array, weights: Array) -> Array:
    """Give each row its group's weighted mean of the values that are there, or NaN if none is."""
    missing = np.isnan(values)
    weights = (weights * ~missing.T).T
    sums, totals = sum_by(codes, weights * np.where(missing, 0, values)), sum_by(codes, weights)
    return (sums / np.where(totals > 0, totals, np.nan))[codes]


def id_labels(ids: pd.Index, separator: str = ", ") -> list[str]:
    """Write ids as text, joining the parts of a combined one."""
    return [separator.join(map(label, row)) for row in ids.to_frame().itertuples(index=False, name=None)]
