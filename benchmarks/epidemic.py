"""Sexual networks and an HIV epidemic on them, for Simulation 2. All communities are simulated at once."""

from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

COMMUNITIES, SEXES, BLOCKS, BLOCK_SIZE, FOLLOWED = 32, 2, 4, 25, 75
SIZE = SEXES * BLOCKS * BLOCK_SIZE
PEOPLE = COMMUNITIES * SIZE
SWAP_ROUNDS = 24  # about 3,000 proposals per community


def _draw_edges(rng):
    """A degree-corrected block model. Returns each edge's woman and man."""
    shape = (COMMUNITIES, SEXES, BLOCKS, BLOCK_SIZE)
    appetite = np.minimum(rng.integers(1, 3, shape) * rng.zipf(2.5, shape), 200)
    women, men = appetite.sum(axis=3).transpose(1, 0, 2)
    twins = (women + men)[:, :, None] / 2 * np.eye(BLOCKS)
    anyone = women[:, :, None] * men[:, None, :] / ((women + men).sum(axis=1) / 2)[:, None, None]
    high_risk = np.logical_or.outer(np.arange(BLOCKS) == 0, np.arange(BLOCKS) == 0)
    mixing = np.where(high_risk, anyone, twins)
    counts = rng.poisson(0.1 * twins + 0.1 * anyone + 0.8 * mixing)
    community, *blocks = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    ladder = np.cumsum((appetite / appetite.sum(axis=3, keepdims=True)).ravel())
    ends = [
        (community * SEXES + sex) * BLOCKS + block + rng.random(len(block))
        for sex, block in enumerate(blocks)
    ]
    return _distinct(*np.minimum(np.searchsorted(ladder, ends), PEOPLE - 1))


def _distinct(woman, man):
    return np.array(np.divmod(np.unique(woman * PEOPLE + man), PEOPLE))


def assortativity(edges):
    """The correlation of partners' degrees in each community."""
    first, second = np.bincount(edges.ravel(), minlength=PEOPLE)[edges]
    community = edges[0] // SIZE
    mean, square, product = (
        np.bincount(community, values) / np.bincount(community)
        for values in ((first + second) / 2, (first**2 + second**2) / 2, first * second)
    )
    return (product - mean**2) / (square - mean**2)


def _swap_partners(rng, edges):
    """Raise assortativity toward 0.3 by swaps that keep every degree and block, and repeat no edge."""
    degree = np.bincount(edges.ravel(), minlength=PEOPLE)
    for _ in range(SWAP_ROUNDS):
        woman, man = edges
        blocks = woman // BLOCK_SIZE * BLOCKS + man // BLOCK_SIZE % BLOCKS
        order = np.argsort(blocks + rng.random(len(woman)))
        a, b = order[: len(order) // 2 * 2].reshape(-1, 2).T
        wanted = (blocks[a] == blocks[b]) & (assortativity(edges)[woman[a] // SIZE] < 0.3)
        wanted &= (degree[woman[a]] - degree[woman[b]]) * (degree[man[a]] - degree[man[b]]) < 0
        a, b = a[wanted], b[wanted]
        keys = np.concatenate([woman[a] * PEOPLE + man[b], woman[b] * PEOPLE + man[a], woman * PEOPLE + man])
        _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
        new = (counts[inverse[: 2 * len(a)]] == 1).reshape(2, -1).all(axis=0)
        man[a[new]], man[b[new]] = man[b[new]], man[a[new]]
    return edges


@dataclass(frozen=True)
class State:
    """Who is infected, past the acute phase, and on treatment."""

    infected: np.ndarray
    chronic: np.ndarray
    treated: np.ndarray

    def next_year(self, rng, contacts, controller, starts_treatment):
        """Start treatment, end acute phases, and spread."""
        source, target = contacts
        chronic = self.chronic | (self.infected & (rng.random(PEOPLE) < 0.3))
        treated = self.treated | starts_treatment
        chance = 0.3 * self.infected * 0.1 ** (1 * controller + chronic + treated)
        infected = self.infected.copy()
        infected[target[rng.random(len(source)) < chance[source]]] = True
        return State(infected, chronic, treated)


def _baseline(rng, contacts, controller):
    """Run the epidemic to 25% prevalence. Communities take each year in turn, so some stop a year behind."""
    nobody, in_care = np.zeros(PEOPLE, dtype=bool), rng.random(PEOPLE) < 0.55
    seeds = rng.permuted(np.tile(np.arange(SIZE) < SIZE // 10, (COMMUNITIES, 1)), axis=1).ravel()
    state = State(seeds, nobody, nobody)
    for year in range(50):
        later = state.next_year(rng, contacts, controller, in_care & (year >= 6))
        if later.infected.mean() >= 0.25:
            turn = np.repeat(rng.permutation(COMMUNITIES), SIZE)
            new = np.bincount(turn, later.infected & ~state.infected)
            moved = turn <= np.argmax(state.infected.sum() + np.cumsum(new) >= PEOPLE / 4)
            return State(*np.where(moved, astuple(later), astuple(state)))
        state = later
    return state


def trial(rng):
    """Return the followed people, with their outcome under each arm as `Y1` and `Y0`."""
    edges = _swap_partners(rng, _draw_edges(rng))
    contacts = np.concatenate([edges, edges[::-1]], axis=1)
    controller, access = rng.random(PEOPLE) < 0.1, rng.random(PEOPLE)
    state = _baseline(rng, contacts, controller)

    outcomes, seed = {}, rng.integers(2**63)
    for name, reached in (("Y1", 0.85), ("Y0", 0.55)):
        same_luck, later = np.random.default_rng(seed), state
        for _ in range(3):
            starts = (access < reached) & (same_luck.random(PEOPLE) < 0.8)
            later = later.next_year(same_luck, contacts, controller, starts)
        outcomes[name] = later.infected * 1

    community = np.arange(PEOPLE) // SIZE
    _, component = connected_components(
        coo_array((np.ones(edges.shape[1]), tuple(edges)), (PEOPLE, PEOPLE)), directed=False
    )
    people = pd.DataFrame(
        {
            "id": community,
            **outcomes,
            "degree": np.bincount(contacts[0], minlength=PEOPLE),
            "risk_group": (np.arange(PEOPLE) // BLOCK_SIZE % BLOCKS == 0) * 1,
            "partners": np.bincount(contacts[0], state.infected[contacts[1]], PEOPLE),
            "prevalence": np.bincount(community, state.infected)[community] / SIZE,
            "assortativity": assortativity(edges)[community],
            "components": np.bincount(community[np.unique(component, return_index=True)[1]])[community],
        }
    )
    uninfected = people[~state.infected].sample(frac=1, random_state=rng)
    return uninfected.groupby("id").head(FOLLOWED).sort_index()
