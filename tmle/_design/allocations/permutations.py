"""Enumerate or sample permutations, in batches of allocations × randomized units."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate, combinations

import numpy as np

from superlearner_h._data import Array

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Permutations:
    """`count` of them: all that there are if `enumerated`, and otherwise random draws."""

    count: int
    enumerated: bool
    batches: Iterator[Array]


def within_groups(
    labels: Array, groups: Array, draws: int, seed: int, arms: Callable[[Array], Array]
) -> Permutations:
    """Permute the labels within each group. `arms` turns a batch of labels into one of arms."""
    members, possible = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1]), 1
    for each in members:
        counts = np.bincount(labels[each]).tolist()
        possible *= math.prod(map(math.comb, accumulate(counts), counts))
        if possible > draws:
            return Permutations(draws, False, map(arms, _shuffled(labels, members, draws, seed)))
    return Permutations(possible, True, map(arms, _enumerated(labels, members, possible)))


def among(allowed: Array, draws: int, seed: int) -> Permutations:
    """Use the `allowed` allocations, or draw from them if they are too many."""
    count, clusters = allowed.shape
    rows = np.arange(count) if count <= draws else np.random.default_rng(seed).integers(count, size=draws)
    return Permutations(
        len(rows), count <= draws, (allowed[rows[at]] for at in _batches(len(rows), clusters))
    )


def _batches(count: int, clusters: int) -> Iterator[Array]:
    step = max(_BATCH_CELLS // clusters, 1)
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def _orders(labels: Array) -> Array:
    """List the distinct orders of some labels: place the greatest in every way, and the rest around."""
    is_top = labels == labels.max()
    if is_top.all():
        return labels[None]
    places = np.array(list(combinations(range(len(labels)), int(is_top.sum()))))
    free = np.ones((len(places), len(labels)), dtype=bool)
    np.put_along_axis(free, places, False, axis=1)
    rest = _orders(labels[~is_top])
    orders = np.full((len(rest), *free.shape), labels.max())
    orders[:, free] = np.tile(rest, len(places))
    return orders.reshape(-1, len(labels))


def _enumerated(labels: Array, members: list[Array], count: int) -> Iterator[Array]:
    """Number the allocations with one digit per group, which picks among that group's own."""
    ways = [_orders(labels[each]) for each in members]
    for numbers in _batches(count, len(labels)):
        batch = np.empty((len(numbers), len(labels)), dtype=int)
        for each, orders in zip(members, ways, strict=True):
            numbers, digits = np.divmod(numbers, len(orders))
            batch[:, each] = orders[digits]
        yield batch


def _shuffled(labels: Array, members: list[Array], count: int, seed: int) -> Iterator[Array]:
    """Shuffle all the groups of one size at once."""
    random, sizes = np.random.default_rng(seed), sorted({len(each) for each in members})
    stacks = [np.array([each for each in members if len(each) == size]) for size in sizes]
    for rows in _batches(count, len(labels)):
        batch = np.empty((len(rows), len(labels)), dtype=int)
        for stack in stacks:
            batch[:, stack] = random.permuted(np.tile(labels[stack], (len(rows), 1, 1)), axis=2)
        yield batch
