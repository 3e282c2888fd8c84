"""Work for the tests of parallel runs. Workers have to be able to import it."""

import os
import signal
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import get_client
from joblib import parallel_config
from sklearn.ensemble import ExtraTreesRegressor

from libraries import GLM, Mean, XGBoost
from superlearner_h import SuperLearner
from tests.helpers import simulate, study_of
from tmle import TMLE

DATA = simulate()
LIBRARY = {"glm": GLM(), "trees": ExtraTreesRegressor(5), "boosted": XGBoost(20, subsample=0.5)}


def out_of_fold(library=LIBRARY, n_jobs=None):
    ensemble = SuperLearner(library, cluster="id", cv=4, n_jobs=n_jobs).fit(
        DATA[["id", "W", "Z"]], DATA.score
    )
    return np.c_[ensemble.cv_predictions_, ensemble.predict(DATA)]


def large_study():
    """Has rows enough for the workers to be threads."""
    random, ids = np.random.default_rng(0), np.arange(21_000) // 3
    covariate, noise = random.normal(size=(2, len(ids)))
    rows = pd.DataFrame({"id": ids, "A": ids % 2, "W": covariate, "Y": ids % 2 + covariate + noise > 0})
    return study_of(rows, covariates=["W"])


def die():
    os.kill(os.getpid(), signal.SIGKILL)


class Crasher(Mean):
    """Kills the first Dask worker that fits it, once no other worker has the data."""

    def __init__(self, marker=""):
        self.marker = marker

    def fit(self, X, y, sample_weight=None):
        try:
            Path(self.marker).touch(exist_ok=False)
        except FileExistsError:
            return super().fit(X, y, sample_weight)
        client, deadline = get_client(), time.monotonic() + 60
        while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.replicated_tasks)):
            assert time.monotonic() < deadline
            client.amm.run_once()  # drops idle workers' copies, as Dask does by itself every two seconds
            time.sleep(0.05)
        die()


class Sleeper(Crasher):
    def fit(self, X, y, sample_weight=None):
        Path(self.marker, uuid.uuid4().hex).touch()
        time.sleep(3600)


def fit_slowly(backend, folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    if backend is None:
        TMLE(outcome_learner=[Sleeper(folder)], n_jobs=2).fit(large_study())
    else:
        with parallel_config(backend):
            SuperLearner([Sleeper(folder)], n_jobs=2).fit(np.eye(6), np.arange(6))


def aligned(work, task):
    """Wait for a second worker, so that the copy which was passed on is looked at too."""
    folder, arrays = work
    Path(folder, str(os.getpid())).touch()
    deadline = time.monotonic() + 60
    while len(os.listdir(folder)) < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    return all(array.flags.aligned for array in arrays)


class Visitor:
    """Leaves a file for each time that a process unpacks it."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.folder = state["folder"]
        Path(self.folder, f"{os.getpid()}-{uuid.uuid4().hex}").touch()
