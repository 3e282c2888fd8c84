"""The allocations that a design could have made, in batches of rows × stored clusters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from superlearner_h._data import Array

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Allocations:
    """`count` of them, which are all that are possible if `exact`, and otherwise random draws."""

    count: int
    exact: bool
    batches: Iterator[Array]


def within_blocks(exposure: Array, blocks: Array, draws: int, seed: int) -> Allocations:
    """Keep each block's number of exposed clusters."""
    order = np.argsort(blocks, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(blocks))[:-1])
    possible = 1
    for each in members:
        possible *= math.comb(len(each), int(exposure[each].sum()))
        if possible > draws:
            return Allocations(draws, False, _shuffled(exposure, members, draws, seed))
    return Allocations(possible, True, _enumerated(exposure, members, possible))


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


def _enumerated(exposure: Array, members: list[Array], count: int) -> Iterator[Array]:
    """Number the allocations with one digit per block, which picks among that block's own."""
    ways = [np.array(list(combinations(each, int(exposure[each].sum()))), dtype=int) for each in members]
    for numbers in _batches(count, len(exposure)):
        batch, rows = np.zeros((len(numbers), len(exposure)), dtype=bool), np.arange(len(numbers))[:, None]
        for exposed in ways:
            numbers, digits = np.divmod(numbers, len(exposed))
            batch[rows, exposed[digits]] = True
        yield batch


def _shuffled(exposure: Array, members: list[Array], count: int, seed: int) -> Iterator[Array]:
    """Shuffle all the blocks of one size at once."""
    random, sizes = np.random.default_rng(seed), sorted({len(each) for each in members})
    stacks = [np.array([each for each in members if len(each) == size]) for size in sizes]
    for rows in _batches(count, len(exposure)):
        batch = np.empty((len(rows), len(exposure)), dtype=bool)
        for stack in stacks:
            batch[:, stack] = random.permuted(np.tile(exposure[stack] == 1, (len(rows), 1, 1)), axis=2)
        yield batch
