"""Cross every design with every outcome and estimator, on trials that have no effect and many traps.

`python -m tests.crossing [SEED]` runs all the cells. A new design, outcome or estimator joins its dict.

The traps: groups differ in their level and in the share exposed; large clusters have higher outcomes; control
clusters miss late periods; and dropout and censoring follow the arm, the group and a covariate.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from tmle import (
    IPTW,
    TMLE,
    Ordinal,
    Proportion,
    Rate,
    Study,
    Survival,
    Unadjusted,
    combine,
    complier_effect,
    missing_sensitivity,
    spillover_effects,
)

SITES = {"exposure_level": "individual", "strata": "id"}
DESIGNS = {
    "parallel": {},
    "strata": {"strata": "half"},
    "sets": {"block": "set"},
    "surveys": {"period": "t"},
    "paired surveys": {"period": "t", "block": "pair"},
    "surveys of sets": {"period": "t", "block": "set"},
    "wedge": {"period": "t"},
    "stratified wedge": {"period": "t", "strata": "half"},
    "sites": SITES,
    "sites over time": SITES | {"period": "t"},
}
ESTIMATORS = {
    "Unadjusted": Unadjusted(),
    "TMLE": TMLE(outcome_learner="glm"),
    "IPTW": IPTW(propensity_learner="glm"),
}
PROBABILITIES, TARGETS = ["observed", "p"], ["cluster", "individual"]


def people(design, rng, clusters):
    """`level` is what the design's groups add to the outcome, and `p` the true chance of exposure."""
    roles = DESIGNS[design]
    periods, individual = 4 if "period" in roles else 1, "exposure_level" in roles
    clusters //= 4 if individual else 1
    sizes = rng.integers(2, 6, clusters) * (32 // periods if individual else 4)
    data = pd.DataFrame({"id": np.repeat(np.arange(clusters), sizes * periods)})
    data = data.assign(t=data.groupby("id").cumcount() % periods, set=data.id // 4, pair=data.id // 2)
    data["half"] = data.set % 2
    ranks = rng.permuted(np.tile(np.arange(4), (clusters // 4, 1)), axis=1).ravel()[data.id]
    data["p"] = 0.5 if design in ("parallel", "paired surveys") else 0.25 + 0.5 * data.half
    if individual:
        ranks = data.groupby(["id", "t"]).cumcount() % 4
    elif "wedge" in design:
        data["p"] = data.t / 4
    elif design == "paired surveys":
        ranks = 2 * ((data.id + rng.integers(2, size=clusters)[data.pair]) % 2)
    data["A"] = (ranks < 4 * data.p) * 1
    data["restless"] = (data.id % 2 if individual else data.half) - 0.5 if "strata" in roles else 0
    data["level"] = 3 * (data.half - 0.5) * bool({"strata", "block"} & set(roles)) + 1.2 * (
        data.t - data.t.mean()
    )
    data["level"] += 2 * data.restless * individual
    data["X"] = rng.normal(size=len(data))
    data["signal"] = data.level + rng.normal(0.3 * sizes / sizes.mean(), 0.3)[data.id] + 0.5 * data.X
    data["leaves"] = 0.7 * data.A * expit(data.X + 3 * data.restless - 0.7)
    missed = (rng.random((clusters, periods)) < 0.4)[data.id, data.t] & (data.A == 0) & (data.t >= 2)
    return data[~missed | individual].reset_index(drop=True)


def number(data, rng):
    return data.assign(Y=rng.normal(data.signal, 0.7)), "Y"


def dropout(data, rng):
    return data.assign(
        Y=np.where(rng.random(len(data)) < data.leaves, np.nan, rng.normal(data.signal, 0.7))
    ), "Y"


def proportion(data, rng):
    return data.assign(Y=rng.binomial(1, expit(data.signal)), N=1), Proportion("Y", "N")


def rate(data, rng):
    time = rng.uniform(0.5, 2, len(data))
    return data.assign(Y=rng.poisson(time * np.exp(data.signal / 2)), N=time), Rate("Y", "N")


def survival(data, rng):
    event, end = (
        rng.exponential(np.exp(-data.signal / 2)),
        rng.exponential(1 / (0.1 + 2 * data.leaves)).clip(0, 2),
    )
    return data.assign(T=np.minimum(event, end), Y=(event <= end) * 1), Survival("T", "Y", 0.6)


def competing(data, rng):
    data, _ = survival(data, rng)
    other = rng.exponential(np.exp(0.5 + data.signal / 4))
    return data.assign(T=np.minimum(data["T"], other), Y=np.where(other < data["T"], 2, data.Y)), Survival(
        "T", "Y", 0.6, competing=[2]
    )


def ordinal(data, rng):
    return data.assign(Y=np.digitize(rng.logistic(data.signal), [-0.5, 1])), Ordinal("Y")


OUTCOMES = {each.__name__: each for each in (number, dropout, proportion, rate, survival, competing, ordinal)}
# Each takes a study and an estimator, and gives rows whose true value is zero.
FURTHER = {
    "combine": lambda study, estimator: (
        combine({"own": estimator.fit(study), "plain": Unadjusted().fit(study)}).table
    ),
    "compliers": lambda study, estimator: complier_effect(study, estimator, uptake="D").table.drop("uptake"),
    "spillover": lambda study, estimator: spillover_effects(study, estimator, own="Z").table,
    "sensitivity": lambda study, estimator: missing_sensitivity(study, estimator).table.loc[[0]],
}


def shortfalls(design, kind, estimator, probability, target, seed=0, clusters=320):
    """List what is wrong in one cell."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), list(OUTCOMES).index(kind)])
    data, outcome = OUTCOMES[kind](people(design, rng, clusters), rng)
    roles = {"cluster": "id", "exposure": "A", "outcome": outcome, "target": target} | DESIGNS[design]

    def fit(rows, covariates=("X",)):
        study = Study(rows, covariates=covariates, assignment_probability=probability, **roles)
        return ESTIMATORS[estimator].fit(study).table.loc["difference"].to_numpy()[:2]

    estimate, error = fit(data)
    found = [] if abs(estimate) < 4 * error else [f"biased: {estimate:.3f}, with a std. error of {error:.3f}"]
    if estimator == "Unadjusted" and kind not in ("dropout", "survival", "competing"):
        months = pd.Categorical.from_codes(data.t, ["Jan", "Feb", "Mar", "Apr"], ordered=True)
        forms = {"month names": data.assign(t=months)} if "period" in roles else {}
        if "N" in data:
            forms["totals"] = data.groupby(["id", "t", "A", "half", "set", "pair", "p"], as_index=False)[
                ["Y", "N"]
            ].sum()
        for name, rows in forms.items():  # up to 40 clusters, no folds are drawn for the variance
            other, plain = (fit(each[each.id < 40], ()) for each in (rows, data))
            if not np.allclose(other, plain, rtol=1e-6):
                found.append(f"as {name}: {other}, for {plain}")
    if (
        kind == "number"
        and target == "cluster"
        and error > 1.5 * (flat := fit(data.eval("Y = Y - level"))[1])
    ):
        found.append(f"the groups' levels raise the std. error from {flat:.3f} to {error:.3f}")
    return found


def further_shortfalls(design, analysis, estimator, probability, target, seed=0, clusters=320):
    """Do the same for an effect that follows the primary one, with dropout. D and Z have no effect."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), list(FURTHER).index(analysis)])
    data, outcome = dropout(people(design, rng, clusters), rng)
    data["D"] = rng.binomial(1, expit(3 * data.A - 1.5 + data.signal / 3))
    ranks = data.groupby(["id", "t"]).X.transform(lambda rows: rng.permutation(len(rows)) / len(rows))
    data["Z"] = ranks < 0.3 + 0.4 * data.A
    roles = {"cluster": "id", "exposure": "A", "outcome": outcome, "target": target} | DESIGNS[design]
    try:
        study = Study(data, covariates=["X"], assignment_probability=probability, **roles)
        table = FURTHER[analysis](study, ESTIMATORS[estimator])
    except ValueError as error:
        return (
            []
            if analysis == "spillover" and "exposure_level" in roles and "own=" in str(error)
            else [str(error)]
        )
    return [
        f"{name} is biased" for name, row in table.iterrows() if not abs(row.estimate) < 4 * row.std_error
    ]


def main(seed=0):
    warnings.simplefilter("ignore", UserWarning)
    cells = list(product(DESIGNS, OUTCOMES, ESTIMATORS, PROBABILITIES, TARGETS))
    short = {cell: found for cell in cells if (found := shortfalls(*cell, seed=int(seed)))}
    cells += (more := list(product(DESIGNS, FURTHER, ESTIMATORS, PROBABILITIES, TARGETS)))
    short |= {cell: found for cell in more if (found := further_shortfalls(*cell, seed=int(seed)))}
    for cell, found in short.items():
        print(", ".join(cell), "|", "; ".join(found))
    print(f"{len(cells) - len(short)} of {len(cells)} cells hold")
    return bool(short)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
