"""An HIV epidemic on sexual networks, for Simulation 2. All communities are simulated at once."""

from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from benchmarks.networks import BLOCK_SIZE, BLOCKS, COMMUNITIES, PEOPLE, SIZE, assortativity

FOLLOWED = 75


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


def trial(rng, draw_networks):
    """Return the followed people, with their outcome under each arm as `Y1` and `Y0`."""
    edges = draw_networks(rng)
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
