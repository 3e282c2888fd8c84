"""Held-out error on public data, for new clusters and for more rows of known ones, beside other tools."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.peers import catboost_trees, gpboost_trees, mixed_model
from benchmarks.public import PUBLIC, outer_folds
from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

ROWS = 2500


def ours(train, y, test, cluster, subcluster=None):
    known = bool(test[cluster].isin(train[cluster]).any())
    return (
        SuperLearner(cluster=cluster, subcluster=subcluster, known_clusters=known).fit(train, y).predict(test)
    )


METHODS = {
    "default": ours,
    "mixed model": mixed_model,
    "with slopes": partial(mixed_model, slopes=True),
    "GPBoost": gpboost_trees,
    "CatBoost": catboost_trees,
}


def held_out_errors(method, X, y, folds):
    """Return the errors of the rows that are held out. X starts with the cluster's id."""
    errors = pd.Series(np.nan, y.index)
    for out in (folds == fold for fold in range(folds.max() + 1)):
        errors[out] = y[out] - method(X[~out], y[~out], X[out], X.columns[0])
    return errors.dropna()


def repetition(study, setting, method, rng):
    X, y = study.read(ROWS)
    ids = X[study.ids]
    errors = held_out_errors(METHODS[method], X, y, outer_folds(ids, setting))
    return [{"risk": (errors**2).groupby(ids).mean().mean()}]


def main():
    settings = options(__doc__, 1)
    for setting in ("new", "known"):
        risks = {
            (name, method): simulate(cell, partial(repetition, study, setting, method), settings).risk[0]
            for name, study in PUBLIC.items()
            for method in METHODS
            if settings.only in (cell := f"public {setting} {name} {method}")
        }
        if risks:
            table = pd.Series(risks).unstack(sort=False)
            ratios = table.rdiv(table["default"], axis=0).drop(columns="default")
            ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
            rows = [[name, *map("{:.3f}".format, row)] for name, row in ratios.iterrows()]
            print_table([f"{setting} clusters", *ratios.columns], rows)


if __name__ == "__main__":
    main()
