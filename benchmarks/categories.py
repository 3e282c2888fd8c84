"""Categories of many levels beside a crossed mixed model, their memory, and the time of an explanation."""

import resource
import time
from functools import partial

import numpy as np
import pandas as pd
from joblib.externals.loky import ProcessPoolExecutor

from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

ITEMS = 1000
DESIGNS = [(1000, 5), (200, 50), (40, 250)]


def ratings(rng, raters, each, items):
    """Return X and the true means. The effects of raters and items, and the noise, have like sizes."""
    rater, item = np.repeat(np.arange(raters), each), rng.integers(items, size=raters * each)
    X = pd.DataFrame({"rater": rater, "item": pd.Categorical(item), "x": rng.normal(size=len(item))})
    return X, X.x + rng.normal(size=items)[item] + rng.normal(0, 0.7, raters)[rater]


def crossed_model(train, y, test):
    import gpboost

    (groups, design), (new_groups, new) = (
        (each[["rater", "item"]].to_numpy(dtype=int), np.column_stack([np.ones(len(each)), each.x]))
        for each in (train, test)
    )
    model = gpboost.GPModel(group_data=groups, num_parallel_threads=1).fit(y.to_numpy(), design)
    return model.predict(group_data_pred=new_groups, X_pred=new)["mu"]


def repetition(design, known, rng):
    X, means = ratings(rng, *design, ITEMS)
    y, out = means + rng.normal(size=len(X)), (X.index if known else X.rater) % 5 == 0
    ours = SuperLearner(cluster="rater", known_clusters=known, cv=10).fit(X[~out], y[~out]).predict(X[out])
    errors = [np.mean((each - means[out]) ** 2) for each in (ours, crossed_model(X[~out], y[~out], X[out]))]
    return [dict(zip(("ours", "mixed"), errors, strict=True))]


def gigabytes():
    X, means = ratings(rng := np.random.default_rng(0), 500, 200, 20_000)
    SuperLearner("glm", cluster="rater").fit(X, means + rng.normal(size=len(X)))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def explaining():
    """Return the seconds of a fit to 5,000 rows of 10 columns, and of explaining 100 of them."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(5000, 10))).assign(id=np.arange(5000) // 50)
    y, start = X[0] * X[1] + np.sin(X[2]) + X.iloc[:, 3:10].sum(axis=1) + rng.normal(size=5000), time.time()
    model, fitted = SuperLearner(cluster="id").fit(X, y), time.time()
    model.explain(X[:100])
    return fitted - start, time.time() - fitted


def main():
    settings = options(__doc__, 10)
    with ProcessPoolExecutor(1) as pool:
        print(f"100,000 rows with 20,000 levels, glm library: {pool.submit(gigabytes).result():.2f} GB")
    print("A fit took {:.1f} s, and explaining 100 rows of 10 columns {:.1f} s.".format(*explaining()))
    rows = []
    for design in DESIGNS:
        cells = {known: f"categories {design[0]} {'known' if known else 'new'}" for known in (False, True)}
        errors = [
            simulate(cell, partial(repetition, design, known), settings).mean()
            for known, cell in cells.items()
        ]
        rows.append(["{:,} × {}".format(*design), *(f"{each.ours / each.mixed:.2f}" for each in errors)])
    print_table(["raters × ratings", "new raters", "known raters"], rows)


if __name__ == "__main__":
    main()
