"""Sexual networks for Simulation 2: degree-corrected block models, made assortative by swapping partners.

A network is a 2 × edges array of women and men. People are numbered through all the communities.
"""

from collections import defaultdict

import numpy as np

COMMUNITIES, SEXES, BLOCKS, BLOCK_SIZE = 32, 2, 4, 25
SIZE = SEXES * BLOCKS * BLOCK_SIZE
PEOPLE = COMMUNITIES * SIZE
_ASSORTATIVITY = 0.3
_SWAP_ROUNDS = 24  # about 3,000 proposals per community


def as_published(rng):
    """Draw networks like those behind the paper's tables, whose generator departs from its description.

    Its rate of mixing with anyone takes both blocks' appetites from the women, and its swaps add edges.
    Both make communities differ more, in ways that the covariates can explain. It also rounds rates down.
    """
    appetite, women, men = _draw_appetites(rng)
    anyone = women[:, :, None] * women[:, None, :] / (women + men).sum(axis=1)[:, None, None]
    rates = sum(np.floor(_mix(sex / 2, anyone)) for sex in (women, men))
    edges = _draw_edges(rng, appetite, rates)
    degree, community = np.bincount(edges.ravel(), minlength=PEOPLE).tolist(), edges[0] // SIZE
    return np.hstack([_swap_and_add(rng, edges[:, community == j], degree) for j in range(COMMUNITIES)])


def as_described(rng):
    """Draw networks in which the sexes mix alike, and swaps keep every degree."""
    appetite, women, men = _draw_appetites(rng)
    anyone = women[:, :, None] * men[:, None, :] / ((women + men).sum(axis=1) / 2)[:, None, None]
    return _swap(rng, _draw_edges(rng, appetite, _mix((women + men) / 2, anyone)))


NETWORKS = {"published": as_published, "described": as_described}


def assortativity(edges):
    """The correlation of partners' degrees in each community."""
    first, second = np.bincount(edges.ravel())[edges]
    community = edges[0] // SIZE
    mean, square, product = (
        np.bincount(community, values) / np.bincount(community)
        for values in ((first + second) / 2, (first**2 + second**2) / 2, first * second)
    )
    return (product - mean**2) / (square - mean**2)


def _draw_appetites(rng):
    """Return each person's appetite for partners, and its totals in the women's and the men's blocks."""
    shape = (COMMUNITIES, SEXES, BLOCKS, BLOCK_SIZE)
    appetite = np.minimum(rng.integers(1, 3, shape) * rng.zipf(2.5, shape), 200)
    return appetite, *appetite.sum(axis=3).transpose(1, 0, 2)


def _mix(with_twin, anyone):
    """Return the expected edges between each block of women and each block of men."""
    twins = with_twin[:, :, None] * np.eye(BLOCKS)
    high_risk = np.logical_or.outer(np.arange(BLOCKS) == 0, np.arange(BLOCKS) == 0)
    return 0.1 * twins + 0.1 * anyone + 0.8 * np.where(high_risk, anyone, twins)


def _draw_edges(rng, appetite, rates):
    counts = rng.poisson(rates)
    community, *blocks = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    ladder = np.cumsum((appetite / appetite.sum(axis=3, keepdims=True)).ravel())
    ends = [
        (community * SEXES + sex) * BLOCKS + block + rng.random(len(block))
        for sex, block in enumerate(blocks)
    ]
    woman, man = np.minimum(np.searchsorted(ladder, ends), PEOPLE - 1)
    return np.array(np.divmod(np.unique(woman * PEOPLE + man), PEOPLE))


def _swap(rng, edges):
    """Raise assortativity by swaps that keep every degree and block, and repeat no edge."""
    degree = np.bincount(edges.ravel(), minlength=PEOPLE)
    for _ in range(_SWAP_ROUNDS):
        woman, man = edges
        blocks = woman // BLOCK_SIZE * BLOCKS + man // BLOCK_SIZE % BLOCKS
        order = np.argsort(blocks + rng.random(len(woman)))
        a, b = order[: len(order) // 2 * 2].reshape(-1, 2).T
        wanted = (blocks[a] == blocks[b]) & (assortativity(edges)[woman[a] // SIZE] < _ASSORTATIVITY)
        wanted &= (degree[woman[a]] - degree[woman[b]]) * (degree[man[a]] - degree[man[b]]) < 0
        a, b = a[wanted], b[wanted]
        keys = np.concatenate([woman[a] * PEOPLE + man[b], woman[b] * PEOPLE + man[a], woman * PEOPLE + man])
        _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
        new = (counts[inverse[: 2 * len(a)]] == 1).reshape(2, -1).all(axis=0)
        man[a[new]], man[b[new]] = man[b[new]], man[a[new]]
    return edges


def _swap_and_add(rng, edges, degree):
    """Raise one community's assortativity by up to 3,000 proposals, judged by the degrees first drawn.

    A present couple swaps with one of the couples first drawn. If that one has already parted, two
    edges replace one.
    """
    couples, first_drawn = list(zip(*edges.tolist(), strict=True)), defaultdict(list)
    for woman, man in couples:
        first_drawn[woman // BLOCK_SIZE, man // BLOCK_SIZE].append((woman, man))
    present = set(couples)
    for proposals in rng.random((30, 2, 100)):
        for pick, other_pick in zip(*proposals.tolist(), strict=True):
            woman, man = couples[int(pick * len(couples))]
            peers = first_drawn[woman // BLOCK_SIZE, man // BLOCK_SIZE]
            other_woman, other_man = peers[int(other_pick * len(peers))]
            a, b, c, d = degree[woman], degree[man], degree[other_woman], degree[other_man]
            if abs(a - d) + abs(c - b) < abs(a - b) + abs(c - d):
                for couple in (woman, man), (other_woman, other_man):
                    if couple in present:
                        present.remove(couple)
                        couples.remove(couple)
                for couple in (woman, other_man), (other_woman, man):
                    if couple not in present:
                        present.add(couple)
                        couples.append(couple)
        edges = np.array(list(zip(*couples, strict=True)))
        if assortativity(edges % SIZE)[0] >= _ASSORTATIVITY:
            break
    return edges
