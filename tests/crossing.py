"""Cross every design with every outcome and estimator, on studies that have a known effect and many traps.

`python -m tests.crossing [SEED]` runs all the cells. A new design, outcome or estimator joins its dict.

An estimate must be within four standard errors of the truth, and its interval not much wider than that of a
plain weighted contrast. The effect is the same difference for everyone, so it holds under any weights.

The traps of every design: groups differ in their level and in the share exposed; large clusters have higher
outcomes; control clusters miss late periods; and dropout and censoring follow the arm, the group and a
covariate. Those that need a study of their own are in `traps.py`.
"""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from tests.traps import TRAPS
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
HORIZON = 0.6
# The share of people who have the event, or the highest level, if and only if they are exposed.
RESPONDERS = 0.25
EFFECTS = {
    "number": 1,
    "dropout": 1,
    "proportion": RESPONDERS,
    "rate": 1,
    "survival": RESPONDERS,
    "competing": RESPONDERS,
    "ordinal": 2 * RESPONDERS,
}
COMPLIERS = 0.6
# How many times as wide as the plain contrast's an interval may be.
WIDTH = 1.5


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


# Each outcome adds `full`, its value had nobody left, and `stays`, the chance that this value is seen.
def number(data, rng):
    values = rng.normal(data.signal + EFFECTS["number"] * data.A, 0.7)
    return data.assign(Y=values, full=values, stays=1), "Y"


def dropout(data, rng):
    data, outcome = number(data, rng)
    return data.assign(Y=data.Y.mask(rng.random(len(data)) < data.leaves), stays=1 - data.leaves), outcome


def proportion(data, rng):
    responds = rng.random(len(data)) < RESPONDERS
    events = np.where(responds, data.A, rng.binomial(1, expit(data.signal)))
    return data.assign(Y=events, N=1, full=events, stays=1), Proportion("Y", "N")


def rate(data, rng):
    time = rng.uniform(0.5, 2, len(data))
    mean = np.exp(data.signal / 2) + EFFECTS["rate"] * data.A
    events = rng.poisson(time * mean)
    linearized = mean + (events - time * mean) / time.mean()
    return data.assign(Y=events, N=time, full=linearized, stays=1), Rate("Y", "N")


def survival(data, rng):
    return _followed(data, rng, np.inf), Survival("T", "Y", HORIZON)


def competing(data, rng):
    other = rng.exponential(np.exp(0.5 + data.signal / 4))
    return _followed(data, rng, other), Survival("T", "Y", HORIZON, competing=[2])


def _followed(data, rng, other):
    """`other` is the time of the competing event, which responders never have."""
    responds = rng.random(len(data)) < RESPONDERS
    response = np.where(data.A, rng.uniform(0, HORIZON, len(data)), np.inf)
    event = np.where(responds, response, rng.exponential(np.exp(-data.signal / 2)))
    other = np.where(responds, np.inf, other)
    censoring = 0.1 + 2 * data.leaves
    end = rng.exponential(1 / censoring).clip(0, 2)
    times = np.column_stack([end, event, other])
    return data.assign(
        T=times.min(axis=1),
        Y=times.argmin(axis=1),
        full=(event < np.minimum(other, HORIZON)) * 1,
        stays=np.exp(-censoring * HORIZON),
    )


def ordinal(data, rng):
    responds = rng.random(len(data)) < RESPONDERS
    levels = np.where(responds, 2 * data.A, np.digitize(rng.logistic(data.signal), [-0.5, 1]))
    return data.assign(Y=levels, full=levels, stays=1), Ordinal("Y")


OUTCOMES = {each.__name__: each for each in (number, dropout, proportion, rate, survival, competing, ordinal)}


def plain_width(data, target):
    """Return the width of the 95% interval of Hájek's contrast, with the true `p` and `stays`.

    Its variance is the sandwich by cluster, plus what inverse weighting adds for those who leave. The design
    balances the groups' levels over clusters. Over people, what the clusters' sizes unbalance remains.
    """
    data = data[data.p > 0]
    cells = data.groupby(["id", "t"])
    sizes = cells.A.transform("size")
    weights = 1 / data.p.where(data.A == 1, 1 - data.p)
    if target == "cluster":
        weights /= sizes
    weights /= weights.groupby(data.A).transform("sum")

    def mean_by(*groups):
        totals = (weights * data.full).groupby(list(groups)).transform("sum")
        return totals / weights.groupby(list(groups)).transform("sum")

    levels = mean_by(data.level, data.A)
    residuals = data.full - levels
    if target == "individual":
        residuals += (levels - mean_by(data.A)) * (1 - cells.size().mean() / sizes)
    influence = (2 * data.A - 1) * weights * residuals
    variance = (influence.groupby(data.id).sum() ** 2).sum() + (influence**2 * (1 / data.stays - 1)).sum()
    return 2 * stats.t.ppf(0.975, data.id.nunique() - 2) * np.sqrt(variance)


def judged(row, truth, widest, errors=4):
    """List what is wrong with a row of a table."""
    found = []
    if not abs(row.estimate - truth) < errors * row.std_error:
        found.append(f"biased: {row.estimate:.3f} for {truth:.3f}, with a std. error of {row.std_error:.3f}")
    if not 0 < (width := row.ci_upper - row.ci_lower) < widest:
        found.append(f"an interval {width:.3f} wide, where {widest:.3f} is allowed")
    return found


def shortfalls(design, kind, estimator, probability, target, seed=0, clusters=320):
    """List what is wrong in one cell."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), list(OUTCOMES).index(kind)])
    data, outcome = OUTCOMES[kind](people(design, rng, clusters), rng)
    roles = {"cluster": "id", "exposure": "A", "outcome": outcome, "target": target} | DESIGNS[design]

    def fit(rows, covariates=("X",)):
        study = Study(rows, covariates=covariates, assignment_probability=probability, **roles)
        return ESTIMATORS[estimator].fit(study).table.loc["difference"]

    difference = fit(data)
    error = difference.std_error
    found = judged(difference, EFFECTS[kind], WIDTH * plain_width(data, target))
    if estimator == "Unadjusted" and kind not in ("dropout", "survival", "competing"):
        months = pd.Categorical.from_codes(data.t, ["Jan", "Feb", "Mar", "Apr"], ordered=True)
        forms = {"month names": data.assign(t=months)} if "period" in roles else {}
        if "N" in data:
            forms["totals"] = data.groupby(["id", "t", "A", "half", "set", "pair", "p"], as_index=False)[
                ["Y", "N"]
            ].sum()
        for name, rows in forms.items():  # up to 40 clusters, no folds are drawn for the variance
            other, plain = (fit(each[each.id < 40], ()).to_numpy()[:2] for each in (rows, data))
            if not np.allclose(other, plain, rtol=1e-6):
                found.append(f"as {name}: {other}, for {plain}")
    if (
        kind == "number"
        and target == "cluster"
        and error > 1.5 * (flat := fit(data.eval("Y = Y - level")).std_error)
    ):
        found.append(f"the groups' levels raise the std. error from {flat:.3f} to {error:.3f}")
    return found


def trap_shortfalls(name, kind, estimator, target, seed=0):
    """Do the same for a trap that has a study of its own."""
    trap = TRAPS[name]
    rng = np.random.default_rng([seed, list(TRAPS).index(name), list(OUTCOMES).index(kind)])
    found = []
    for _ in range(trap.studies):
        data, outcome = OUTCOMES[kind](trap.people(rng).assign(t=0, level=0), rng)
        study = Study(data, cluster="id", exposure="A", outcome=outcome, target=target, **trap.roles)
        difference = trap.estimators[estimator].fit(study).table.loc["difference"]
        errors = stats.t.isf(
            stats.norm.sf(4), data.id.nunique() - 2
        )  # as rare as four, with few clusters too
        found += judged(difference, EFFECTS[kind], WIDTH * trap.wider * plain_width(data, target), errors)
    return found


# Each takes the data, with dropout, and returns them with a function from a study and an estimator to a
# table, and each row's true value.
def combined(data, rng):
    def analyze(study, estimator):
        return combine({"own": estimator.fit(study), "plain": Unadjusted().fit(study)}).table

    return data, analyze, {"own": EFFECTS["dropout"], "plain": EFFECTS["dropout"]}


def compliers(data, rng):
    """The arm acts only through the uptake D. Those with a high signal more often take it anyway."""
    always = 0.4 * expit(data.signal / 3)
    uptake = (rng.random(len(data)) < always + COMPLIERS * data.A) * 1

    def analyze(study, estimator):
        return complier_effect(study, estimator, uptake="D").table

    effect = EFFECTS["dropout"]
    truths = {"outcome": COMPLIERS * effect, "uptake": COMPLIERS, "complier": effect}
    return data.assign(D=uptake, Y=data.Y + effect * (uptake - data.A)), analyze, truths


def spillover(data, rng):
    """A person's own assignment Z adds `direct` to the effect of the arm."""
    direct = 0.5
    indirect = EFFECTS["dropout"]
    ranks = data.groupby(["id", "t"]).X.transform(lambda rows: rng.permutation(len(rows)) / len(rows))
    own = ranks < 0.25 + 0.5 * data.A

    def analyze(study, estimator):
        return spillover_effects(study, estimator, own="Z").table

    truths = {
        "direct, treated": direct,
        "direct, control": direct,
        "indirect": indirect,
        "total": indirect + direct,
        "overall": indirect + 0.5 * direct,
    }
    return data.assign(Z=own, Y=data.Y + direct * own), analyze, truths


def sensitivity(data, rng):
    return data, lambda study, estimator: missing_sensitivity(study, estimator).table, {0: EFFECTS["dropout"]}


FURTHER = {each.__name__: each for each in (combined, compliers, spillover, sensitivity)}
# The compliers' effect is divided by their share, and an effect of spillover may rest on a quarter of an arm.
WIDER = {"compliers": 1 / COMPLIERS, "spillover": 2}


def further_shortfalls(design, analysis, estimator, probability, target, seed=0, clusters=320):
    """Do the same for an effect that follows the primary one, with dropout."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), list(FURTHER).index(analysis)])
    data, outcome = dropout(people(design, rng, clusters), rng)
    data, analyze, truths = FURTHER[analysis](data, rng)
    roles = {"cluster": "id", "exposure": "A", "outcome": outcome, "target": target} | DESIGNS[design]
    try:
        study = Study(data, covariates=["X"], assignment_probability=probability, **roles)
        table = analyze(study, ESTIMATORS[estimator])
    except ValueError as error:
        return (
            []
            if analysis == "spillover" and "exposure_level" in roles and "own=" in str(error)
            else [str(error)]
        )
    widest = WIDTH * WIDER.get(analysis, 1) * plain_width(data, target)
    return [
        f"{name}: {text}" for name, truth in truths.items() for text in judged(table.loc[name], truth, widest)
    ]


def main(seed=0):
    warnings.simplefilter("ignore", UserWarning)
    crossings = {
        shortfalls: product(DESIGNS, OUTCOMES, ESTIMATORS, PROBABILITIES, TARGETS),
        further_shortfalls: product(DESIGNS, FURTHER, ESTIMATORS, PROBABILITIES, TARGETS),
        trap_shortfalls: (
            cell
            for name, trap in TRAPS.items()
            for cell in product([name], trap.outcomes, trap.estimators, TARGETS)
        ),
    }
    held = []
    for check, cells in crossings.items():
        for cell in cells:
            found = check(*cell, seed=int(seed))
            held.append(not found)
            if found:
                print(", ".join(cell), "|", "; ".join(found))
    print(f"{sum(held)} of {len(held)} cells hold")
    return not all(held)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
