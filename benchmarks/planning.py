"""The power that `Trial` promises, against that of the analysis on simulated trials, and planning's speed."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.runner import options, print_table, simulate
from tmle import TMLE, Trial, Unadjusted, WithinCluster, allocate

OUTCOMES = {
    "mean": {"size": 20, "sd": 1, "icc": 0.1},
    "risk": {"size": 50, "risk": 0.25, "icc": 0.03},
    "rate": {"size": 400, "rate": 0.05, "k": 0.25},
}
DESIGNS = {
    "parallel": {},
    "unequal sizes": {"size_cv": 0.8},
    "unequal arms": {"share": 0.3},
    "pairs": {"matching": 0.5},
    "loss": {"loss": 0.3},
    "covariates": {"explained": (0.5, 0.3)},
    "pairs and covariates": {"matching": 0.4, "explained": (0.5, 0)},
    "wedge": {"steps": 5, "autocorrelation": 0.8},
    "wedge of unequal sizes": {"steps": 2, "size_cv": 0.7},
    "constant effect in a wedge": {"steps": 5, "autocorrelation": 0.8, "analysis": "constant"},
}


def trial_of(outcome, design, clusters):
    settings = OUTCOMES[outcome] | DESIGNS[design]
    if outcome == "rate" and "explained" in settings:
        settings["explained"] = (settings["explained"][0], 0)
    return Trial(clusters, **settings)


def repetition(trial, effect, rng):
    estimator = (
        WithinCluster(trial.analysis) if trial.steps else TMLE() if any(trial.explained) else Unadjusted()
    )
    return [
        {"power": trial.simulate_power(effect, estimator, 1, random_state=int(rng.integers(2**31))).power}
    ]


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed():
    wedge = Trial(30, 50, sd=1, icc=0.05, steps=10, size_cv=0.5)
    print(f"The slowest formula, a wedge's clusters: {seconds(partial(wedge.clusters_for, 0.02)):.3f} s")
    trial = Trial(30, 50, sd=1, icc=0.05, explained=(0.5, 0.3))
    print(
        "1,000 simulated trials: "
        f"{seconds(partial(trial.simulate_power, 0.2, TMLE(outcome_learner='glm'))):.1f} s"
    )
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 5))).reset_index()
    work = partial(allocate, data, cluster="index", balance=range(5), random_state=0)
    elapsed, _ = seconds(work), tracemalloc.start()
    work()
    print(
        f"100,000 allocations of 100 clusters: {elapsed:.1f} s, "
        f"{tracemalloc.get_traced_memory()[1] / 2**30:.2f} GB"
    )


def main():
    settings, rows = options(__doc__, 1000), []
    for design in filter(lambda name: settings.only in name, DESIGNS):
        rows.append([design])
        for outcome in OUTCOMES:
            found = []
            for clusters in (10, 30):
                trial = trial_of(outcome, design, clusters)
                effect = trial.detectable(direction="decrease")
                cell = f"planning {design} {outcome} {clusters}"
                found.append(simulate(cell, partial(repetition, trial, effect), settings).power.mean())
            rows[-1].append(", ".join(f"{100 * each:.1f}" for each in found))
    print_table(["design", *OUTCOMES], rows)
    if not settings.only:
        speed()


if __name__ == "__main__":
    main()
