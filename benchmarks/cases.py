"""Simulated studies of each design and kind of outcome, with effects that are known in closed form.

Each function returns a `Case`. People have a covariate W, and clusters a covariate Z.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from tmle import Study


@dataclass(frozen=True)
class Case:
    """A study's rows and roles, and the true value of some rows of its table."""

    data: pd.DataFrame
    roles: dict
    truth: dict

    def study(self, **changes):
        roles = {"cluster": "id", "exposure": "A", "outcome": "Y", "covariates": ["W", "Z"]}
        return Study(self.data, **roles | self.roles | changes)


def _people(rng, clusters, sizes=(15, 46)):
    """Y is the outcome without exposure."""
    ids = np.repeat(np.arange(clusters), rng.integers(*sizes, clusters))
    W, Z = rng.normal(rng.normal(0, 0.5, clusters)[ids]), rng.normal(size=clusters)[ids]
    Y = rng.normal(0.5 * W + 0.3 * Z + rng.normal(0, 0.3, clusters)[ids])
    return pd.DataFrame({"id": ids, "W": W, "Z": Z, "Y": Y})


def _shuffled(rng, counts):
    return rng.permutation(np.repeat(np.arange(len(counts)), counts))


def stratified(rng, counts=((3, 3),) * 4, binary=False):
    """Each stratum has so many control and exposed clusters, and a level of its own."""
    arms = [_shuffled(rng, each) for each in counts]
    strata = np.repeat(np.arange(len(counts)), list(map(len, arms)))
    data = _people(rng, len(strata))
    data = data.assign(A=np.concatenate(arms)[data.id], stratum=strata[data.id])
    levels = np.linspace(-0.8, 0.8, len(counts))[data.stratum]
    if binary:
        risks = 0.4 + 0.2 * levels + 0.1 * np.tanh(data.Y) + 0.1 * np.tanh(data.Z) + 0.08 * data.A
        return Case(
            data.assign(Y=(rng.random(len(data)) < risks) * 1), {"strata": "stratum"}, {"difference": 0.08}
        )
    return Case(data.assign(Y=data.Y + levels + 0.4 * data.A), {"strata": "stratum"}, {"difference": 0.4})


def several(rng, counts=(10, 10, 10), trial=True):
    """Arm k adds 0.2 k. Without a trial, clusters of higher Z tend to be in the later arms."""
    data = _people(rng, sum(counts))
    arms = _shuffled(rng, counts)
    if not trial:
        pulls = 0.5 * data.groupby("id").Z.first().to_numpy()[:, None] * np.arange(len(counts))
        arms = np.argmax(pulls + rng.gumbel(size=pulls.shape), axis=1)
    data = data.assign(A=arms[data.id], Y=data.Y + 0.2 * arms[data.id])
    roles = {"control": 0, "assignment_probability": "observed" if trial else None}
    return Case(data, roles, {(arm, "difference"): 0.2 * arm for arm in range(1, len(counts))})


def factorial(rng, cell=6):
    data = _people(rng, 4 * cell)
    data["A"], data["B"] = np.divmod(_shuffled(rng, [cell] * 4)[data.id], 2)
    data["Y"] += 0.3 * data.A + 0.1 * data.B + 0.2 * data.A * data.B
    truth = {("A", "difference"): 0.4, ("B", "difference"): 0.2, ("A:B", "difference"): 0.2}
    return Case(data, {"exposure": ["A", "B"], "assignment_probability": 0.5}, truth)


def among_treated(rng, clusters=60):
    """The effect grows with Z, as does the chance of exposure."""
    data = _people(rng, clusters)
    data["A"] = (rng.random(clusters)[data.id] < expit(0.8 * data.Z - 0.4)) * 1
    data["Y"] += data.A * (0.3 + 0.3 * data.Z)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return Case(
        data, {}, {"difference": 0.3 + 0.3 * np.average(nodes, weights=weights * expit(0.8 * nodes - 0.4))}
    )
