"""How the time and the memory of an analysis grow, on one core, with ten times the rows or more arms."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from resource import RUSAGE_SELF, getrusage

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.runner import print_table
from benchmarks.studies import FOLDER
from tmle import TMLE, Study, Survival


def ghana(times):
    """The children of the bednet trial, in so many copies of each cluster."""
    data = pd.read_csv(FOLDER / "ghana_bednet.csv").astype({"agegp": "category"})
    copies = pd.concat(
        [data.assign(copy=copy, follyr=data.follyr * (1 + copy / 1e4)) for copy in range(times)]
    )
    roles = {"cluster": ["copy", "cluster"], "exposure": "bednet", "covariates": ["agegp", "sex"]}
    return copies, roles | {"outcome": Survival("follyr", "outcome", 1.5), "assignment_probability": 0.5}


def individual(times):
    """A confounded exposure of individuals, in 40 clusters that grow."""
    case = cases.individual(np.random.default_rng(0), 40, (400 * times, 600 * times))
    return case.data, {
        "cluster": "id",
        "exposure": "A",
        "outcome": "Y",
        "covariates": ["W", "Z"],
    } | case.roles


def measure(draw, times):
    warnings.simplefilter("ignore", UserWarning)
    data, roles = draw(times)
    start = time.perf_counter()
    TMLE(n_jobs=1).fit(Study(data, **roles))
    return len(data), time.perf_counter() - start, getrusage(RUSAGE_SELF).ru_maxrss / 2**20


def seven_arms():
    """Return the seconds of one analysis of WASH Benefits, and of six with two arms each."""
    data = pd.read_csv(FOLDER / "washb_diarrhoea_7arms.csv")
    roles = {
        "cluster": "clusterid",
        "exposure": "tr",
        "outcome": "diar7d",
        "block": "block",
        "control": "Control",
    }
    roles |= {"covariates": ["agedays", "sex"], "assignment_probability": "observed"}
    seconds = []
    for treated in ["Water", None, *sorted(set(data.tr) - {"Control"})]:  # the first only warms up
        start = time.perf_counter()
        str(TMLE(n_jobs=1).fit(Study(data, **roles, treated=treated)))
        seconds.append(time.perf_counter() - start)
    return seconds[1], sum(seconds[2:])


def main():
    rows = []
    for draw in (ghana, individual):
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            for count, seconds, gigabytes in fresh.map(measure, [draw] * 2, (1, 10)):
                rows.append([draw.__name__, f"{count:,}", f"{seconds:.1f}", f"{gigabytes:.2f}"])
    print_table(["study", "rows", "seconds", "peak GB"], rows)
    print("Seven arms take {:.1f} s, and six analyses of two arms {:.1f} s.".format(*seven_arms()))


if __name__ == "__main__":
    main()
