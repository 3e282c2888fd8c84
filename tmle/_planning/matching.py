"""Optimal matched pairs: the least total Mahalanobis distance (Greevy et al., 2004)."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse, spatial

from .outcomes import Array

# Among many clusters, each is matched among its nearest, to within this share of the least distance.
_ALL_PAIRS, _NEAREST, _GAP = 100, 12, 0.02


def whitened(values: Array) -> Array:
    """Turn clusters × covariates into coordinates whose distance is Mahalanobis's."""
    left, lengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    return left[:, lengths > 1e-9 * lengths[0]] * np.sqrt(len(values))


def match_pairs(points: Array) -> NDArray[np.intp]:
    """Give each of an even number of points the place of the first of its pair."""
    count = len(points)
    nearest = spatial.KDTree(points).query(points, count if count <= _ALL_PAIRS else _NEAREST)[1]
    edges = np.column_stack([np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()])
    # Neighbors along one axis make sure that some matching exists.
    edges = np.unique(np.sort(np.vstack([edges, np.argsort(points[:, 0]).reshape(-1, 2)]), axis=1), axis=0)
    edges = edges[edges[:, 0] < edges[:, 1]]
    ends = sparse.csr_array((np.ones(edges.size), (edges.ravel(), np.repeat(np.arange(len(edges)), 2))))
    chosen = optimize.milp(
        np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1),
        constraints=optimize.LinearConstraint(ends, 1, 1),
        integrality=1,
        options={"mip_rel_gap": 0 if count <= _ALL_PAIRS else _GAP},
    ).x
    firsts, pairs = np.empty(count, dtype=int), edges[chosen > 0.5]
    firsts[pairs] = pairs[:, :1]
    return firsts
