"""Three levels on real data: the held-out error at each, beside the fit of two levels and a mixed model."""

from functools import partial

import pandas as pd

from benchmarks.known import held_out_errors, ours
from benchmarks.peers import mixed_model
from benchmarks.public import THREE_LEVELS, outer_folds
from benchmarks.runner import options, print_table, simulate

LEVELS = ["cluster", "subcluster", "row"]


def _two_levels(train, y, test, cluster, subcluster):
    return ours(train.drop(columns=subcluster), y, test, cluster)


METHODS = {"three levels": ours, "two levels": _two_levels, "nested mixed model": mixed_model}


def repetition(study, setting, method, rng):
    """A level's error is that of the mean of its rows in one fold. Clusters count equally."""
    X, y = study.read(float("inf"))
    cluster, subcluster = (X[name] for name in study.ids.split())
    folds = pd.Series(outer_folds(cluster, setting))
    errors = held_out_errors(partial(METHODS[method], subcluster=subcluster.name), X, y, folds)
    means = [errors.groupby(by).transform("mean") for by in ([folds, cluster], [folds, cluster, subcluster])]
    risks = [(each**2).groupby(cluster).mean().mean() for each in (*means, errors)]
    return [dict(zip(LEVELS, risks, strict=True))]


def main():
    settings, rows = options(__doc__, 1), []
    for name, study in THREE_LEVELS.items():
        for setting in ("new", "known"):
            for method in METHODS:
                if settings.only in (cell := f"levels {name} {setting} {method}"):
                    risks = simulate(cell, partial(repetition, study, setting, method), settings).mean()
                    rows.append([f"{name}, {setting}", method, *map("{:.4g}".format, risks)])
    print_table(["study, clusters", "method", *LEVELS], rows)


if __name__ == "__main__":
    main()
