"""Coverage of 90% prediction intervals for a cluster's mean outcome: new by its size, and known."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

BANDS = {"2 to 9": (2, 9), "10 to 39": (10, 39), "40 to 200": (40, 200)}
SEEN = {"1 to 3": (1, 3), "4 to 19": (4, 19), "20 or more": (20, 200)}
OUTCOMES = {
    "normal": lambda rng, signal: rng.normal(signal),
    "binary": lambda rng, signal: (rng.random(len(signal)) < expit(signal - 0.5)) * 1,
    "count": lambda rng, signal: rng.poisson(np.exp(signal + 0.5)),
    "skewed": lambda rng, signal: np.exp(rng.normal(signal / 2, 0.6)),
}


def draw(rng, outcome, clusters):
    """Sizes run from 2 to 200, evenly on a log scale."""
    cluster = np.repeat(np.arange(clusters), np.round(2 * 100 ** rng.random(clusters)).astype(int))
    W, Z = rng.normal(rng.normal(0, 0.5, clusters)[cluster]), rng.normal(size=clusters)[cluster]
    signal = 0.6 * W + 0.4 * Z + rng.normal(0, 0.3, clusters)[cluster]
    return pd.DataFrame({"id": cluster, "W": W, "Z": Z}), pd.Series(OUTCOMES[outcome](rng, signal))


def _by_band(ensemble, X, y, sizes, bands):
    intervals = ensemble.predict_intervals(X)
    covered = y.groupby(X.id).mean().between(intervals.lower, intervals.upper)
    found = pd.DataFrame({"coverage": covered, "width": intervals.upper - intervals.lower})
    return [{"band": name, **found[sizes.between(*band)].mean()} for name, band in bands.items()]


def repetition(outcome, clusters, rng):
    ensemble = SuperLearner("glm", cluster="id").fit(*draw(rng, outcome, clusters))
    X, y = draw(rng, outcome, 200)
    return _by_band(ensemble, X, y, X.groupby("id").size(), BANDS)


def known_repetition(outcome, clusters, rows, rng):
    """Predict the mean of so many more rows of each training cluster, or of half where it has too few."""
    X, y = draw(rng, outcome, clusters)
    later = X.groupby("id").cumcount() < np.minimum(rows, X.groupby("id").id.transform("size") // 2)
    ensemble = SuperLearner("glm", cluster="id", known_clusters=True).fit(X[~later], y[~later])
    return _by_band(ensemble, X[later], y[later], X[~later].groupby("id").size(), SEEN)


def _cells(rows):
    return [
        f"{100 * band.coverage.mean():.1f} ±{100 * band.coverage.sem():.1f} ({band.width.mean():.2f})"
        for _, band in rows.groupby("band", sort=False)
    ]


def main():
    settings, new, known = options(__doc__, 300), [], []
    for outcome, clusters in product(OUTCOMES, (30, 150)):
        if settings.only in (cell := f"conformal {outcome} {clusters}"):
            found = simulate(cell, partial(repetition, outcome, clusters), settings)
            new.append([outcome, clusters, *_cells(found)])
    for outcome, (clusters, rows) in product(OUTCOMES, ((30, 1), (150, 1), (150, 20))):
        if settings.only in (cell := f"known {outcome} {clusters} {rows}"):
            found = simulate(cell, partial(known_repetition, outcome, clusters, rows), settings)
            known.append([outcome, clusters, rows, *_cells(found)])
    print_table(["outcome", "training clusters", *(f"size {name}" for name in BANDS)], new)
    print_table(["outcome", "training clusters", "new rows", *(f"{name} seen" for name in SEEN)], known)


if __name__ == "__main__":
    main()
