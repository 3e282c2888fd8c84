"""The average of the effects by time, and its sandwich variance, under each of many allocations.

A cluster can take only a few sequences. So the cross-products of least squares are computed once for each
pair of a cluster and a sequence, and an allocation adds up those of its pairs.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from superlearner_h._data import Array, chunks

from .clock import exchanged, time_columns, times_as_seen
from .gls import Weighting

_AT_ONCE = 2**20
# A ridge of this share of the information stands in for a generalized inverse. A coefficient is estimable if
# the ridge supplies less than `_UNDETERMINED` of it.
_RIDGE, _UNDETERMINED = 1e-10, 1e-4


def average_moments(
    weighting: Weighting,
    spread: Callable[[Array], Array],
    both: Array,
    allocations: Array,
    withdrawn: bool,
    unknown_starts: Array,
) -> Array:
    """Return 5 × allocations: the estimates for the J × T × 2 columns `both`, their variances and covariance.

    `allocations` has an arm for each assignment unit, which `spread` lays out as J × T. Time counts from the
    first period in which a cluster is seen to have switched. If that place is among the `unknown_starts`,
    each period from then on has a level of its own, and so does a transition.
    """
    centered = weighting.center(both)
    present = spread(np.ones(allocations.shape[1])) > 0
    places = weighting.panel.places
    found = []
    for part in chunks(len(allocations), max(_AT_ONCE // present.size, 1)):
        arms = spread(allocations[part].T)
        pairs, clusters, sequences = _distinct_pairs(arms)
        sequences = np.where(present[clusters], sequences, np.nan)
        times = times_as_seen(exchanged(sequences) if withdrawn else sequences, places)
        starts = places - times + 1
        is_hidden = (times > 0) & np.isin(starts, unknown_starts)
        _, timed = time_columns(times * ~is_hidden)
        _, hidden = time_columns((starts * places[-1] + times) * is_hidden)
        columns = np.dstack([timed, hidden, sequences > 1])
        if withdrawn:
            columns = -columns
        found.append(_moments(weighting, centered, pairs, clusters, columns, timed.shape[2]))
    return np.hstack(found)


def _distinct_pairs(arms: Array) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of a cluster and a sequence, among J × T × B arms.

    Return J × B numbers, and each pair's cluster and sequence.
    """
    count, periods, batch = arms.shape
    base = int(arms.max()) + 1
    keys = np.repeat(np.arange(count), batch)
    for period in range(periods):
        if keys.max() > np.iinfo(np.int64).max // base - 1:
            keys = pd.factorize(keys)[0]
        keys = keys * base + arms[:, period].ravel().astype(np.int64)
    pairs, distinct = pd.factorize(keys)
    examples = np.empty(len(distinct), dtype=int)
    examples[pairs] = np.arange(len(pairs))
    clusters, allocations = np.divmod(examples, batch)
    return pairs.reshape(count, batch), clusters, arms[clusters, :, allocations]


def _moments(
    weighting: Weighting, centered: Array, pairs: Array, clusters: Array, columns: Array, n_times: int
) -> Array:
    """Fit each pair's T × K `columns`, of which the first are times, under the J × B allocated `pairs`."""
    strata = weighting.panel.strata
    count, batch = pairs.shape
    width = columns.shape[2]
    weighted = weighting.precision[clusters] @ columns
    everyone = np.zeros(count, int)
    squares = _sum_pairs(columns.swapaxes(1, 2) @ weighted, pairs, everyone)[0]
    products = _sum_pairs(weighted.swapaxes(1, 2) @ centered[clusters], pairs, everyone)[0]

    # Strata × B × T × K: the columns' weighted sums in each period, and the levels that they fit.
    sums = _sum_pairs(weighted, pairs, strata)
    levels = weighting.inverse_levels[np.unique(strata, return_index=True)[1], None] @ sums
    information = squares - (sums.swapaxes(2, 3) @ levels).sum(axis=0)
    ridge = _RIDGE * np.maximum(np.trace(squares, axis1=1, axis2=2), 1)
    inverse = np.linalg.inv(information + ridge[:, None, None] * np.eye(width))
    is_time = ridge[:, None] * np.diagonal(inverse, axis1=1, axis2=2) < _UNDETERMINED
    is_time[:, n_times:] = False
    average = is_time / np.maximum(is_time.sum(axis=1, keepdims=True), 1)

    # B × K × 3: the average's loadings, and then the coefficients of the two outcomes.
    solved = inverse @ np.concatenate([average[..., None], products], axis=2)
    estimates = (average[:, None] @ solved[..., 1:])[:, 0]
    fitted_levels = levels @ solved
    scores = np.empty((count, batch, 2))
    for cluster, stratum in enumerate(strata):
        fitted = columns[pairs[cluster]] @ solved - fitted_levels[stratum]
        loadings = fitted[..., 0] @ weighting.precision[cluster]
        scores[cluster] = loadings @ centered[cluster] - np.einsum("bt,btc->bc", loadings, fitted[..., 1:])
    u, v = scores[..., 0], scores[..., 1]
    return np.vstack([estimates.T, (u * u).sum(axis=0), (u * v).sum(axis=0), (v * v).sum(axis=0)])


def _sum_pairs(values: Array, pairs: Array, groups: Array) -> Array:
    """Return groups × B × …: the sum of the pairs' `values` over each group of clusters."""
    batch = pairs.shape[1]
    rows = groups[:, None] * batch + np.arange(batch)
    shape = (groups.max() + 1) * batch, len(values)
    members = sparse.csr_array((np.ones(pairs.size), (rows.ravel(), pairs.ravel())), shape=shape)
    return (members @ values.reshape(len(values), -1)).reshape(-1, batch, *values.shape[1:])
