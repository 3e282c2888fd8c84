"""Coverage of 90% intervals for rows, overall and in each third of the column that drives the noise."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

# Each takes a signal, and a noise level that runs from about 0.3 to 3.
OUTCOMES = {
    "normal": lambda rng, signal, level: rng.normal(signal, level),
    "heavy-tailed": lambda rng, signal, level: signal + level * rng.standard_t(3, len(level)),
    "skewed": lambda rng, signal, level: level * np.exp(rng.normal(signal / 3, 0.7)),
    "count": lambda rng, signal, level: rng.poisson(3 * level * np.exp(signal / 3)),
    "half zeros": lambda rng, signal, level: level * np.maximum(rng.normal(signal), 0),
}


def draw(rng, outcome, clusters, size=24):
    ids = np.repeat(np.arange(clusters), size)
    X = pd.DataFrame(rng.normal(size=(len(ids), 4)), columns=["driver", "a", "b", "c"])
    signal = X.a + X.b / 2 + rng.normal(0, 0.6, clusters)[ids]
    y = OUTCOMES[outcome](rng, signal.to_numpy(), np.exp(0.6 * X.driver.to_numpy()))
    return pd.concat([pd.Series(ids, name="id"), X], axis=1), pd.Series(y)


def repetition(outcome, clusters, rng):
    """Train on half the rows of some clusters, and predict their other half, and 200 new clusters."""
    X, y = draw(rng, outcome, clusters + 200)
    known = X.id < clusters
    seen = known & (X.index % 2 == 0)
    ensemble = SuperLearner("glm", cluster="id", known_clusters=True, cv=5).fit(X[seen], y[seen])
    intervals = ensemble.predict_intervals(X[~seen], level="individual")
    covered = y[~seen].between(intervals.lower, intervals.upper)
    thirds = pd.qcut(X.driver, 3, labels=["quiet", "middle", "noisy"])
    return [
        {"kind": kind, "all": covered[rows].mean(), **covered[rows].groupby(thirds, observed=True).mean()}
        for kind, rows in (("new", ~known), ("known", known))
    ]


def main():
    settings, rows = options(__doc__, 40), []
    for outcome, clusters in product(OUTCOMES, (20, 150)):
        if settings.only in (cell := f"rows {outcome} {clusters}"):
            found = (
                100 * simulate(cell, partial(repetition, outcome, clusters), settings).groupby("kind").mean()
            )
            thirds = found.drop(columns="all").min(axis=1)
            rows.append(
                [outcome, clusters, *(f"{found['all'][k]:.1f} ({thirds[k]:.1f})" for k in ("new", "known"))]
            )
    print_table(["outcome", "training clusters", "new clusters", "known clusters"], rows)


if __name__ == "__main__":
    main()
