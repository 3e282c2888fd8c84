"""The allocations that a design could have made, in batches of allocations × what is allocated."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, combinations

import numpy as np

from superlearner_h._data import Array

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Allocations:
    """`count` of them, which are all that are possible if `exact`, and otherwise random draws."""

    count: int
    exact: bool
    batches: Iterator[Array]


def within_groups(labels: Array, groups: Array, draws: int, seed: int) -> Allocations:
    """Shuffle each group's labels, such as 1 for exposed and 0 for not."""
    order = np.argsort(groups, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(groups))[:-1])
    possible = 1
    for each in members:
        counts = np.bincount(labels[each]).tolist()
        possible *= math.prod(map(math.comb, accumulate(counts), counts))
        if possible > draws:
            return Allocations(draws, False, _shuffled(labels, members, draws, seed))
    return Allocations(possible, True, _enumerated(labels, members, possible))


def among(allowed: Array, draws: int, seed: int) -> Allocations:
    """Use the `allowed` allocations, or draw from them if they are too many."""
    exact = len(allowed) <= draws
    rows = (
        np.arange(len(allowed)) if exact else np.random.default_rng(seed).integers(len(allowed), size=draws)
    )
    return Allocations(
        len(rows), exact, (allowed[rows[batch]] for batch in _batches(len(rows), allowed.shape[1]))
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
