"""Simulated studies of each design and kind of outcome, with effects that are known in closed form.

Each function returns a `Case`. People have a covariate W, and clusters a covariate Z.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from tmle import Proportion, Rate, Study, Survival


@dataclass(frozen=True)
class Case:
    """A study's rows and roles, and the true value of some rows of its table."""

    data: pd.DataFrame
    roles: dict
    truth: dict

    def study(self, **changes):
        roles = {"cluster": "id", "exposure": "A", "outcome": "Y", "covariates": ["W", "Z"]}
        return Study(self.data, **roles | self.roles | changes)


def changed(case, **columns):
    """The same case with these columns added or replaced."""
    return Case(case.data.assign(**columns), case.roles, case.truth)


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


def _trial(rng, clusters, sizes):
    """`risk` is normal, with the variance 0.93."""
    data = _people(rng, clusters, sizes)
    risk = 0.8 * data.W + 0.2 * data.Z + rng.normal(0, 0.3, clusters)[data.id]
    return data.assign(A=_shuffled(rng, [clusters // 2] * 2)[data.id], risk=risk)


def _over_risk(function):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return np.average(function(np.sqrt(0.93) * nodes), weights=weights)


def totals(rng, clusters=20):
    """Each row is up to 40 trials."""
    data = _trial(rng, clusters, (2, 7))
    data["N"] = rng.integers(1, 41, len(data))
    data["Y"] = rng.binomial(data.N, expit(data.risk - 1 - 0.4 * data.A))
    truth = _over_risk(lambda risk: expit(risk - 1.4) - expit(risk - 1))
    return Case(data, {"outcome": Proportion("Y", "N"), "assignment_probability": 0.5}, {"difference": truth})


def rates(rng, clusters=20, row="ratio"):
    """Rates vary between clusters, and between people by a further gamma of variance 1."""
    data = _trial(rng, clusters, (50, 151))
    data["T"] = rng.uniform(0.01, 3, len(data))
    data["Y"] = rng.poisson(
        0.15 * np.exp(data.risk / 2 - 0.3 * data.A) * rng.exponential(size=len(data)) * data["T"]
    )
    truth = {"ratio": np.exp(-0.3), "difference": 0.15 * np.exp(0.93 / 8) * np.expm1(-0.3)}
    return Case(data, {"outcome": Rate("Y", "T"), "assignment_probability": 0.5}, {row: truth[row]})


def censored(rng, clusters=30, summary="risk", dependent=True):
    """The horizon is 2. Exposed people of high W tend to leave early, and controls of low W."""
    data = _trial(rng, clusters, (30, 71))
    event = rng.exponential(1 / (0.25 * np.exp(data.risk - 0.4 * data.A)))
    leaving = rng.exponential(1 / (0.25 * np.exp(dependent * np.where(data.A, 0.7, -0.5) * data.W))).clip(
        0, 3
    )
    data = data.assign(T=np.minimum(event, leaving), Y=(event <= leaving) * 1)

    def mean(risk):
        hazard = 0.25 * np.exp(risk)
        return -np.expm1(-2 * hazard) / (1 if summary == "risk" else hazard)

    roles = {"outcome": Survival("T", "Y", 2, summary), "assignment_probability": 0.5}
    return Case(data, roles, {"difference": _over_risk(lambda risk: mean(risk - 0.4) - mean(risk))})


def _over_periods(rng, sequences, size=(15, 26), drift=0.15):
    """Clusters draw the `sequences` at random. They keep a level, and each period adds 0.5."""
    arms = rng.permutation(np.array(sequences))
    cells = np.repeat(np.arange(arms.size), rng.integers(*size, arms.size))
    ids, periods = np.divmod(cells, arms.shape[1])
    W, Z = rng.normal(size=len(ids)), rng.normal(size=len(arms))[ids]
    levels = rng.normal(0, 0.5, len(arms))[ids] + rng.normal(0, drift, arms.size)[cells]
    A = arms[ids, periods]
    Y = rng.normal(0.5 * W + 0.2 * Z + 0.5 * periods + levels + 0.4 * A)
    data = pd.DataFrame({"id": ids, "period": periods, "A": A, "W": W, "Z": Z, "Y": Y})
    return Case(data, {"period": "period", "assignment_probability": "observed"}, {"difference": 0.4})


def wedge(rng, clusters=12, steps=4):
    """Nobody is exposed in period 0, and everybody in the last."""
    return _over_periods(
        rng, np.tile(np.triu(np.ones((steps, steps + 1), dtype=int), 1), (clusters // steps, 1))
    )


def crossover(rng, clusters=12):
    return _over_periods(rng, [(0, 1), (1, 0)] * (clusters // 2))


def individual(rng, clusters=40, sizes=(15, 46), randomized=False):
    """A person's W, and the cluster's mean W, raise both the chance of exposure and the outcome."""
    data = _people(rng, clusters, sizes)
    context = data.W.groupby(data.id).transform("mean")
    data["A"] = (
        rng.random(len(data)) < expit(0.5 * data.W + 0.6 * context + rng.normal(0, 0.4, clusters)[data.id])
    ) * 1
    roles = {"exposure_level": "individual"}
    if randomized:  # within clusters, in shares that go with their level
        ranks = pd.Series(rng.random(len(data))).groupby(data.id).rank(pct=True)
        data["A"], roles["strata"] = (ranks <= np.where(context > 0, 0.7, 0.3)) * 1, "id"
    data["Y"] += 0.8 * context + data.A * rng.normal(0.4, 0.2, clusters)[data.id]
    return Case(data, roles, {"difference": 0.4})
