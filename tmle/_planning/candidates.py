"""The allocations that a design allows, as allocations × clusters, and how well each is balanced."""

import math
from collections.abc import Iterator
from itertools import accumulate, combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .outcomes import Array

Labels = NDArray[np.int8]
_AT_ONCE = 2**20


def deal(cycle: Any, count: int, rng: np.random.Generator) -> Labels:
    """Share the labels of `cycle` out among `count` clusters, whose strata lie end to end.

    Each label is spaced evenly, from a random start, so that every stratum has nearly its share, what is left
    over falls by chance, and the whole stays balanced.
    """
    parts = np.bincount(cycle)
    places = np.concatenate([(np.arange(part) + rng.random()) / part for part in parts])
    cycle = np.sort(cycle).astype(np.int8)[np.argsort(places)]
    return np.resize(np.roll(cycle, rng.integers(len(cycle))), count)


def count_allocations(labels: Labels, strata: list[Any]) -> int:
    """Count the distinct ways to permute the labels within the `strata`, each a list of places."""
    counts = (np.bincount(labels[each]).tolist() for each in strata)
    return math.prod(math.prod(map(math.comb, accumulate(each), each)) for each in counts)


def list_allocations(labels: Labels, strata: list[Any], most: int, rng: np.random.Generator) -> Labels:
    """Enumerate them if there are at `most` so many. Otherwise draw that many, and drop the repeats."""
    count = count_allocations(labels, strata)
    found = np.empty((min(count, most), len(labels)), dtype=np.int8)
    if count > most:
        for each in strata:
            found[:, each] = rng.permuted(np.tile(labels[each], (most, 1)), axis=1)
        firsts = np.unique(found.view(f"V{len(labels)}").ravel(), return_index=True)[1]
        return found[np.sort(firsts)]
    numbers = np.arange(count)
    for each in strata:
        orders = np.array(list(_orders(labels[each])))
        numbers, digits = np.divmod(numbers, len(orders))
        found[:, each] = orders[digits]
    return found


def _orders(labels: Labels) -> Iterator[Labels]:
    if not len(rest := labels[labels != labels.max()]):
        yield labels
        return
    others = list(_orders(rest))
    for places in combinations(range(len(labels)), len(rest)):
        for other in others:
            order = np.full(len(labels), labels.max())
            order[list(places)] = other
            yield order


def imbalance(allocations: Labels, covariates: Array, in_order: bool) -> Array:
    """Score each by Raab and Butcher's (2001) sum of squared differences in the standardized `covariates`.

    Labels `in_order` are a wedge's sequences, and are scored by each covariate's trend over them.
    """
    counts = np.bincount(allocations[0])
    codes = (
        np.arange(len(counts))[None] * 1.0
        if in_order
        else np.eye(len(counts)) / np.sqrt(np.maximum(counts, 1))
    )
    parts = np.array_split(allocations, 1 + allocations.size // _AT_ONCE)
    return np.concatenate(
        [sum(((code[part] @ covariates) ** 2).sum(axis=1) for code in codes) for part in parts]
    )


def shares_together(allocations: Labels) -> Array:
    """Return clusters × clusters: the share of the allocations in which two have the same label."""
    members = ((allocations == each).astype(np.float32) for each in np.unique(allocations[0]))
    return np.sum([each.T @ each for each in members], axis=0, dtype=float) / len(allocations)
