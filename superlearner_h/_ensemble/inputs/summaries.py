"""Statistics of a column within each cluster, besides its mean."""

from typing import Any

import numpy as np

from superlearner_h._data import Array, Clusters
from superlearner_h._support import InputError, as_names, listed, shown

# A name, or a quantile.
Statistic = str | float

_NAMES = ["mean", "sum", "min", "max", "median", "std", "count"]
_QUANTILES = {"min": 0.0, "median": 0.5, "max": 1.0}


def read_statistics(argument: str, statistics: Any) -> list[Statistic]:
    """Check the value of an argument that lists statistics."""
    found: list[Statistic] = []
    given: list[Any] = as_names(statistics)
    for statistic in given:
        is_number = isinstance(statistic, int | float) and not isinstance(statistic, bool)
        if is_number and 0 <= statistic <= 1:
            found.append(float(statistic))
        elif statistic in _NAMES:
            found.append(str(statistic))
        else:
            raise InputError(
                f"{argument} has {shown(statistic)}. Choose from {listed(_NAMES)}, or give a quantile from 0 "
                "to 1, such as 0.9."
            )
    return list(dict.fromkeys(found))


def statistic_name(statistic: Statistic) -> str:
    """Name it for a column, as in `std` or `q90`."""
    return statistic if isinstance(statistic, str) else f"q{100 * statistic:g}"


def summarize(values: Array, clusters: Clusters, statistic: Statistic, fill: float) -> Array:
    """Return each cluster's statistic, over its rows that have a value and a weight.

    The standard deviation and the quantiles are weighted. A cluster without a value is taken to have `fill`.
    """
    weights = clusters.shares * ~np.isnan(values)
    values = np.where(weights > 0, values, fill)
    if statistic == "count":
        return clusters.sum((weights > 0) * 1.0)
    if statistic == "sum":
        return clusters.sum((weights > 0) * values)
    counted = Clusters(clusters.sizes, weights)
    if statistic == "std":
        return np.sqrt(counted.mean(counted.deviations(values) ** 2))
    return _quantiles(values, counted, _QUANTILES[statistic] if isinstance(statistic, str) else statistic)


def joined_summary(statistic: Statistic, old: Array, new: Array, shares: Array, gaps: Array) -> Array:
    """Return the statistic of two sets of rows, from that of each.

    The `new` rows have these `shares` of the weight, and their means lie `gaps` from the `old` ones'.
    """
    if statistic in ("count", "sum"):
        return old + new
    if statistic in ("min", 0):
        return np.minimum(old, new)
    if statistic in ("max", 1):
        return np.maximum(old, new)
    if statistic == "std":
        return np.sqrt((1 - shares) * (old**2 + shares * gaps**2) + shares * new**2)
    raise InputError(
        f"A candidate takes its clusters' {statistic_name(statistic)}, which cannot be updated without their "
        "earlier rows. Fit again to the old and the new rows together, or use 'std', 'min' or 'max'."
    )


def _quantiles(values: Array, clusters: Clusters, level: float) -> Array:
    """Interpolate between sorted rows, each at the middle of its weight. With equal ones, as NumPy does."""
    kept = clusters.shares > 0
    clusters = clusters.keep_rows(kept, clusters.shares[kept])
    order = np.lexsort((values[kept], clusters.spread(np.arange(len(clusters)))))
    values = values[kept][order]
    weights = clusters.weights[order]
    places = np.cumsum(weights) - weights / 2
    first = clusters.starts
    last = first + clusters.sizes - 1
    wanted = (1 - level) * places[first] + level * places[last]
    return np.interp(wanted, places, values).clip(values[first], values[last])
