"""What knowing clusters adds to the time of a fit, and how that grows with their number."""

import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.public import PUBLIC
from benchmarks.runner import print_table
from superlearner_h import SuperLearner


def households(count):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(count), 4)
    X = pd.DataFrame(rng.normal(size=(len(ids), 5)), columns=list("abcde"))
    y = X.a * rng.normal(1, 0.5, count)[ids] + rng.normal(rng.normal(size=count)[ids])
    return pd.concat([pd.Series(ids, name="id"), X], axis=1), y


def measure(name, library, X, y):
    """Take the least of three turns each."""
    seconds = {False: [], True: []}
    for known in [False, True] * 3:
        start = time.perf_counter()
        SuperLearner(library, cluster=X.columns[0], known_clusters=known).fit(X, y)
        seconds[known].append(time.perf_counter() - start)
    plain, knowing = min(seconds[False]), min(seconds[True])
    return [name, library, f"{plain:.2f}", f"{knowing:.2f}", f"{knowing / plain:.2f}"]


def main():
    warnings.simplefilter("ignore", UserWarning)
    rows = [measure(name, "default", *PUBLIC[name].read(np.inf)) for name in ("sleepstudy", "Exam", "rwm5yr")]
    for library, count in (("default", 30_000), ("glm", 3_000), ("glm", 30_000), ("glm", 300_000)):
        rows.append(measure(f"{count:,} clusters of 4", library, *households(count)))
    print_table(["data", "library", "plain, s", "known, s", "ratio"], rows)


if __name__ == "__main__":
    main()
