"""Coverage of 90% prediction intervals for a new cluster's mean outcome, by the cluster's size."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

BANDS = {"2 to 9": (2, 9), "10 to 39": (10, 39), "40 to 200": (40, 200)}
OUTCOMES = {
    "normal": lambda rng, signal: rng.normal(signal),
    "binary": lambda rng, signal: (rng.random(len(signal)) < expit(signal - 0.5)) * 1,
    "skewed": lambda rng, signal: np.exp(rng.normal(signal / 2, 0.6)),
}


def draw(rng, outcome, clusters):
    """Sizes run from 2 to 200, evenly on a log scale."""
    cluster = np.repeat(np.arange(clusters), np.round(2 * 100 ** rng.random(clusters)).astype(int))
    W, Z = rng.normal(rng.normal(0, 0.5, clusters)[cluster]), rng.normal(size=clusters)[cluster]
    signal = 0.6 * W + 0.4 * Z + rng.normal(0, 0.3, clusters)[cluster]
    return pd.DataFrame({"id": cluster, "W": W, "Z": Z}), pd.Series(OUTCOMES[outcome](rng, signal))


def repetition(outcome, clusters, rng):
    ensemble = SuperLearner("glm", cluster="id").fit(*draw(rng, outcome, clusters))
    X, y = draw(rng, outcome, 200)
    intervals, observed = ensemble.predict_intervals(X), y.groupby(X.id).agg(["mean", "size"])
    covered, width = (
        observed["mean"].between(intervals.lower, intervals.upper),
        intervals.upper - intervals.lower,
    )
    bands = {name: observed["size"].between(*band) for name, band in BANDS.items()}
    return [
        {"band": name, "coverage": covered[rows].mean(), "width": width[rows].mean()}
        for name, rows in bands.items()
    ]


def main():
    settings, table = options(__doc__, 300), []
    for outcome in OUTCOMES:
        for clusters in (30, 150):
            if settings.only in (cell := f"conformal {outcome} {clusters}"):
                rows = simulate(cell, partial(repetition, outcome, clusters), settings)
                cells = [
                    f"{100 * band.coverage.mean():.1f} ±{100 * band.coverage.sem():.1f} "
                    f"({band.width.mean():.2f})"
                    for _, band in rows.groupby("band", sort=False)
                ]
                table.append([outcome, clusters, *cells])
    print_table(["outcome", "training clusters", *(f"size {name}" for name in BANDS)], table)


if __name__ == "__main__":
    main()
