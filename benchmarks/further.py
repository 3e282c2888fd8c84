"""Coverage of the effects that follow the primary one, in trials of 20 clusters with a prognostic covariate.

Each analysis draws its own trial. The truth is the mean of its potential outcomes in a very large one.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.runner import options, print_table, simulate
from tmle import (
    TMLE,
    Ordinal,
    Study,
    Survival,
    Unadjusted,
    combine,
    complier_effect,
    missing_sensitivity,
    spillover_effects,
)

ESTIMATORS = {"Unadjusted": Unadjusted(), "TMLE": TMLE(outcome_learner="glm")}
HORIZON, SHIFTS = 1.0, [-1.0, 1.0]


def people(rng, clusters):
    """X is prognostic, within clusters and between them. `level` has the clusters' unexplained part too."""
    ids = np.repeat(np.arange(clusters), rng.integers(20, 41, clusters))
    X = rng.normal(rng.normal(0, 0.6, clusters)[ids])
    level = X + rng.normal(0, 0.25, clusters)[ids]
    return pd.DataFrame({"id": ids, "A": (rng.permutation(clusters) % 2)[ids], "X": X, "level": level})


def _study(data, outcome="Y", **roles):
    design = {"cluster": "id", "exposure": "A", "covariates": ["X"], "assignment_probability": 0.5}
    return Study(data, outcome=outcome, **design | roles)


def _mean(data, values):
    return pd.Series(np.asarray(values, dtype=float)).groupby(data.id.to_numpy()).mean().mean()


def outcomes(data, rng, **roles):
    """Five correlated outcomes."""
    shared, own = rng.normal(size=len(data)), rng.normal(0, 0.2, (5, data.id.max() + 1))[:, data.id]
    columns = {f"Y{k}": rng.normal(data.level + 0.1 * k * data.A + shared + own[k]) for k in range(5)}
    data = data.assign(**columns)

    def analyze(estimator):
        return combine({name: estimator.fit(_study(data, name, **roles)) for name in columns}).simultaneous()

    return analyze, {name: 0.1 * k for k, name in enumerate(columns)}


def compliers(data, rng, **roles):
    """Those of a high level take the treatment up more often, and a tenth take it whatever their arm."""
    eagerness = rng.random(len(data))
    chance = expit(0.7 + 0.5 * data.level + rng.normal(0, 0.5, data.id.max() + 1)[data.id])
    data = data.assign(D=(eagerness < np.where(data.A, np.maximum(chance, 0.1), 0.1)) * 1)
    data["Y"] = rng.normal(data.level + 0.8 * data.D - eagerness)
    return lambda estimator: complier_effect(_study(data, **roles), estimator, uptake="D").table, {
        "complier": 0.8
    }


def spillover(data, rng, control=0.3, **roles):
    """Seven tenths are assigned in treated clusters, and the share `control` in the others."""
    ranks = pd.Series(rng.random(len(data))).groupby(data.id.to_numpy()).rank(pct=True).to_numpy()
    data = data.assign(Z=(ranks <= np.where(data.A, 0.7, control)) * 1)
    data["Y"] = rng.normal(data.level + 0.5 * data.Z + 0.3 * data.A - 0.2 * data.A * data.Z)
    truth = {"direct, treated": 0.3, "indirect": 0.3, "total": 0.6} | (
        {"direct, control": 0.5} if control else {}
    )
    return lambda estimator: spillover_effects(_study(data, **roles), estimator, own="Z").table, truth


def ordinal(data, rng, **roles):
    """Four levels, whose odds are not proportional."""
    latent = data.level.to_numpy() + rng.logistic(size=len(data))
    treated, control = np.digitize(latent, [-1.8, -0.4, 1.0]), np.digitize(latent, [-1.0, 0.0, 1.2])
    data = data.assign(Y=np.where(data.A, treated, control))
    shares = np.array([[_mean(data, arm == level) for level in range(4)] for arm in (treated, control)])
    truth = {
        "difference": (shares[0] - shares[1]) @ np.arange(4),
        "win_probability": shares[0] @ (np.tri(4) - np.eye(4) / 2) @ shares[1],
        "odds_ratio": np.exp(np.diff(logit(shares.cumsum(axis=1)[:, :-1]), axis=0).mean()),
    }
    return lambda estimator: estimator.fit(_study(data, Ordinal("Y"), **roles)).table, truth


def competing(data, rng, **roles):
    """The covariate brings on the event, puts off the competing one, and censors the treated arm."""
    draws, level = rng.exponential(size=(3, len(data))), data.level.to_numpy()
    treated, control = (draws[0] / np.exp(0.7 * level - 0.7 - 0.4 * arm) for arm in (1, 0))
    other, end = draws[1] / np.exp(-0.4 * level - 0.9), draws[2] / np.exp(data.A * (0.3 + 0.5 * data.X) - 1.3)
    times = np.array([end, np.where(data.A, treated, control), other])
    data = data.assign(T=times.min(axis=0), Y=times.argmin(axis=0))
    risks = [_mean(data, each <= np.minimum(other, HORIZON)) for each in (treated, control)]
    outcome = Survival("T", "Y", HORIZON, competing=[2])
    return lambda estimator: estimator.fit(_study(data, outcome, **roles)).table, {
        "difference": risks[0] - risks[1]
    }


def dropout(data, rng, binary=False, **roles):
    """A fifth of the controls are lost, and a third of the treated, most where the covariate is high."""
    chances = [expit(0.6 * data.X - 0.8), 0.2]
    lost, signal = rng.random(len(data)) < np.where(data.A, *chances), data.level + 0.4 * data.A
    data = data.assign(
        Y=np.where(lost, np.nan, rng.binomial(1, expit(signal)) if binary else rng.normal(signal))
    )
    truth = {shift: 0.4 + shift * _mean(data, chances[0]) for shift in SHIFTS}
    if binary:
        nodes, masses = np.polynomial.hermite_e.hermegauss(7)
        risks = [
            masses @ expit(data.X.to_numpy() + 0.25 * nodes[:, None] + arm) / masses.sum() for arm in (0.4, 0)
        ]
        moved = {shift: chances[0] * (expit(logit(risks[0]) + shift) - risks[0]) for shift in SHIFTS}
        truth = {shift: _mean(data, risks[0] - risks[1] + each) for shift, each in moved.items()}
    return lambda estimator: missing_sensitivity(_study(data, **roles), estimator, SHIFTS).table, truth


ANALYSES = {
    "five outcomes": outcomes,
    "compliers": compliers,
    "spillover": spillover,
    "spillover with a pure control": partial(spillover, control=0),
    "ordinal": ordinal,
    "competing risks": competing,
    "dropout from a number": dropout,
    "dropout from a risk": partial(dropout, binary=True),
}


def truth_of(name, clusters=40_000):
    rng = np.random.default_rng(0)
    return ANALYSES[name](people(rng, clusters), rng)[1]


def repetition(name, truth, rng):
    analyze, rows = ANALYSES[name](people(rng, 20), rng)[0], []
    for label, estimator in ESTIMATORS.items():
        table, values = analyze(estimator).loc[list(truth)], list(truth.values())
        found = pd.DataFrame(
            {
                "covered": (table.ci_lower <= values) & (table.ci_upper >= values),
                "width": table.ci_upper - table.ci_lower,
            }
        )
        if name == "five outcomes":
            found = pd.DataFrame({"covered": found.covered.all(), "width": found.width.mean()}, ["all five"])
        rows += [
            {"estimator": label, "row": str(row), **cells} for row, cells in found.to_dict("index").items()
        ]
    return rows


def main():
    settings, table = options(__doc__, 1000), []
    for name in (each for each in ANALYSES if settings.only in each):
        rows = simulate(f"further {name}", partial(repetition, name, truth_of(name)), settings)
        for row, group in rows.groupby("row", sort=False):
            found = group.groupby("estimator").agg({"covered": "mean", "width": "median"})
            cells = [f"{100 * found.covered[each]:.1f}" for each in ESTIMATORS]
            table.append([name, row, *cells, f"{found.width['TMLE'] / found.width['Unadjusted']:.2f}"])
    print_table(
        ["analysis", "row", "Unadjusted covers", "TMLE covers", "TMLE's width over Unadjusted's"], table
    )


if __name__ == "__main__":
    main()
