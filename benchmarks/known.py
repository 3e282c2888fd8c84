"""Held-out error on public data, for new clusters and for more rows of known ones, beside other tools."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.peers import catboost_trees, gpboost_trees, mixed_model, random_forest
from benchmarks.public import PUBLIC, UNSEEN, outer_folds
from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

ROWS = 2500
PEERS = {
    "mixed model": mixed_model,
    "with slopes": partial(mixed_model, slopes=True),
    "GPBoost": gpboost_trees,
    "CatBoost": catboost_trees,
    "forest": random_forest,
}


def fitted(train, y, test, cluster, subcluster=None):
    known = bool(test[cluster].isin(train[cluster]).any())
    return SuperLearner(cluster=cluster, subcluster=subcluster, known_clusters=known).fit(train, y)


def ours(train, y, test, cluster, subcluster=None):
    return fitted(train, y, test, cluster, subcluster).predict(test)


def held_out_errors(method, X, y, folds):
    """Return the errors of the rows that are held out. X starts with the cluster's id."""
    errors = pd.Series(np.nan, y.index)
    for out in (folds == fold for fold in range(folds.max() + 1)):
        errors[out] = y[out] - method(X[~out], y[~out], X[out], X.columns[0])
    return errors.dropna()


def repetition(study, setting, method, rng):
    """The default also gives the coverage of its rows' 90% intervals, unless the outcome is binary."""
    X, y = study.read(ROWS)
    ids, covered = X[study.ids], pd.Series(np.nan, y.index)

    def default(train, outcome, test, cluster):
        found = fitted(train, outcome, test, cluster).predict_intervals(test, level="individual")
        if y.nunique() > 2:
            covered[test.index] = y[test.index].between(found.lower, found.upper) * 1.0
        return found.prediction

    errors = held_out_errors(PEERS.get(method, default), X, y, outer_folds(ids, setting))
    return [{"risk": (errors**2).groupby(ids).mean().mean(), "coverage": covered.groupby(ids).mean().mean()}]


def summary(found):
    """Return the geometric means of our error over each peer's, the worst studies, and the coverage."""
    risks, coverage = found.risk.unstack(sort=False), found.coverage.xs("default", level=1).dropna()
    ratios = risks[list(PEERS)].rdiv(risks["default"], axis=0)
    worst = ratios.max(axis=1).sort_values(ascending=False)
    return [
        *map("{:.2f}".format, np.exp(np.log(ratios).mean())),
        ", ".join(f"{name} {ratio:.2f}" for name, ratio in worst[worst > 1.08].items()) or "none",
        f"{100 * coverage.mean():.0f} ({100 * coverage.min():.0f} to {100 * coverage.max():.0f})",
    ]


def main():
    settings, rows = options(__doc__, 1), []
    for title, studies in (("tuned on", PUBLIC), ("unseen", UNSEEN)):
        for setting in ("new", "known"):
            found = {
                (name, method): simulate(cell, partial(repetition, study, setting, method), settings).iloc[0]
                for name, study in studies.items()
                for method in ("default", *PEERS)
                if settings.only in f"{title} {setting} {name}"
                for cell in [f"public {setting} {name} {method}"]
            }
            if found:
                rows.append([f"{len(studies)} {title}", setting, *summary(pd.DataFrame(found).T)])
    print_table(["data sets", "clusters", *PEERS, "over 1.08 of the best", "rows covered, %"], rows)


if __name__ == "__main__":
    main()
