"""Held-out log loss for three classes or more on public data, beside other tools, and the time it takes."""

import time
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.peers import catboost_classes, multinomial
from benchmarks.public import CLASSES, UNSEEN_CLASSES, outer_folds
from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner, SuperLearnerClassifier

ROWS = 2500
PEERS = {"multinomial": multinomial, "CatBoost": catboost_classes}


def ours(train, y, test, cluster):
    """No order is stated, since the peers could not use one."""
    known = bool(test[cluster].isin(train[cluster]).any())
    model = SuperLearnerClassifier(cluster=cluster, known_clusters=known).fit(train, y)
    return pd.DataFrame(model.predict_proba(test), columns=model.classes_)


def held_out_losses(method, X, y, folds):
    """Return the log losses of the rows that are held out. No probability counts as less than 1e-6."""
    losses = pd.Series(np.nan, y.index)
    for out in (folds == fold for fold in range(folds.max() + 1)):
        found = method(X[~out], y[~out], X[out], X.columns[0]).reindex(columns=y.unique(), fill_value=0)
        losses[out] = -np.log(
            found.to_numpy()[np.arange(out.sum()), found.columns.get_indexer(y[out])].clip(1e-6)
        )
    return losses.dropna()


def repetition(study, setting, method, rng):
    X, y = study.read(ROWS, labels=True)
    losses = held_out_losses(PEERS.get(method, ours), X, y, outer_folds(X[study.ids], setting))
    return [{"risk": losses.groupby(X[study.ids]).mean().mean()}]


def cost(study, rng):
    """Return the time of one fit to all the classes, over that of a binary fit to each."""
    X, y = study.read(ROWS, labels=True)

    def seconds(kind, outcome):
        start = time.process_time()
        kind(cluster=study.ids).fit(X, outcome)
        return time.process_time() - start

    binary = [seconds(SuperLearner, y == each) for each in [y[0], *y.unique()]][1:]  # the first warms up
    return [{"ratio": seconds(SuperLearnerClassifier, y) / sum(binary)}]


def summary(risks):
    """Return the geometric means of our log loss over each peer's, and the worst studies."""
    ratios = risks[list(PEERS)].rdiv(risks["default"], axis=0)
    worst = ratios.max(axis=1).sort_values(ascending=False)
    return [
        *map("{:.3f}".format, np.exp(np.log(ratios).mean())),
        ", ".join(f"{name} {ratio:.3f}" for name, ratio in worst[worst > 1.01].items()) or "none",
    ]


def main():
    settings, rows = options(__doc__, 1), []
    for title, studies in (("tuned on", CLASSES), ("unseen", UNSEEN_CLASSES)):
        for setting in ("new", "known"):
            found = {
                (name, method): simulate(cell, partial(repetition, study, setting, method), settings).risk[0]
                for name, study in studies.items()
                for method in ("default", *PEERS)
                if settings.only in f"{title} {setting} {name}"
                for cell in [f"classes {setting} {name} {method}"]
            }
            if found:
                rows.append([f"{len(studies)} {title}", setting, *summary(pd.Series(found).unstack())])
    print_table(["data sets", "clusters", *PEERS, "over 1.01 of the better"], rows)
    ratios = [
        simulate(f"classes time {name}", partial(cost, study), settings).ratio.median()
        for name, study in (CLASSES | UNSEEN_CLASSES).items()
        if settings.only in f"time {name}"
    ]
    if ratios:
        cells = [f"{each:.2f}" for each in (np.exp(np.log(ratios).mean()), max(ratios))]
        print_table(["time over a binary fit to each class", "at most"], [cells])


if __name__ == "__main__":
    main()
