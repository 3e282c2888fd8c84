"""Learners that misbehave in a worker, which has to be able to import them."""

import os
import signal
import time
import uuid
from pathlib import Path

import numpy as np
from joblib import parallel_config

from libraries import Mean
from superlearner_h import SuperLearner


class Crasher(Mean):
    """Kills the first process that fits it."""

    def __init__(self, marker=""):
        self.marker = marker

    def fit(self, X, y, sample_weight=None):
        try:
            Path(self.marker).touch(exist_ok=False)
        except FileExistsError:
            return super().fit(X, y, sample_weight)
        os.kill(os.getpid(), signal.SIGKILL)


class Sleeper(Crasher):
    def fit(self, X, y, sample_weight=None):
        Path(self.marker, uuid.uuid4().hex).touch()
        time.sleep(3600)


def fit_slowly(backend, folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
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
