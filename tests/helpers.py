"""Small studies and learners that several test files use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from benchmarks.studies import FOLDER
from libraries import GLM
from superlearner_h import ClusterLevel
from tmle import TMLE, Study

ROOT = Path(__file__).parents[1]
needs_studies = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="the real studies are absent; point SUPERLEARNER_H_STUDIES at them"
)


def simulate(clusters=30, seed=0, sizes=(4, 16)):
    """W and kind describe people, and Z and A clusters. Y is binary, and score continuous."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(clusters), rng.integers(*sizes, clusters))
    Z = rng.normal(size=clusters)
    A = (np.argsort(np.argsort(0.3 * Z + rng.normal(size=clusters))) >= clusters // 2)[ids] * 1
    W, kind = rng.normal(rng.normal(0, 0.7, clusters)[ids]), rng.choice(["a", "b", "c"], len(ids))
    signal = 0.9 * W + 0.4 * Z[ids] + 0.5 * A + 0.3 * (kind == "b") + rng.normal(0, 0.3, clusters)[ids]
    outcomes = {"Y": (rng.random(len(ids)) < expit(signal - 0.3)) * 1, "score": rng.normal(10 + 2 * signal)}
    return pd.DataFrame({"id": ids, "A": A, "W": W, "Z": Z[ids], "kind": kind, **outcomes})


def nested(schools=30, seed=0, classes=(2, 5), pupils=(3, 9)):
    """W describes pupils, C classes and Z schools. Class ids repeat from school to school."""
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(schools), rng.integers(*classes, schools))
    rooms = np.repeat(np.arange(len(owners)), rng.integers(*pupils, len(owners)))
    data = pd.DataFrame({"school": owners[rooms], "class": (np.arange(len(owners)) % classes[1])[rooms]})
    data["Z"], data["C"] = rng.normal(size=schools)[data.school], rng.normal(size=len(owners))[rooms]
    data["W"] = rng.normal(rng.normal(0, 0.7, len(owners))[rooms])
    effects = rng.normal(0, 0.7, schools)[data.school] + rng.normal(0, 0.7, len(owners))[rooms]
    signal = data.W + data.W.groupby(rooms).transform("mean") + (data.C + data.Z) / 2 + effects
    outcomes = {"score": rng.normal(signal), "Y": (rng.random(len(data)) < expit(signal)) * 1}
    return data, pd.DataFrame(outcomes | {"count": rng.poisson(np.exp(signal / 2))})


def study_of(data, **changes):
    return Study(
        data, **{"cluster": "id", "exposure": "A", "outcome": "Y", "covariates": ["W", "Z"]} | changes
    )


def trial(data, **changes):
    return study_of(data, **{"assignment_probability": 0.5, "outcome": "score"} | changes)


def tmle_ia(**changes):
    learners = {"outcome_learner": ClusterLevel(GLM()), "propensity_learner": ClusterLevel(GLM())}
    return TMLE(**learners | changes)


def difference(result):
    return result.table.loc["difference"]


def python(code, *arguments, timeout=120):
    """Run code in a new process, and return what it printed."""
    run = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(run, capture_output=True, text=True, cwd=ROOT, timeout=timeout)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Spy(RegressorMixin, BaseEstimator):
    """Predicts the mean, and keeps what each fit was given."""

    calls = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None):
        Spy.calls.append((X.copy(), y.copy(), sample_weight))
        self.mean_ = np.average(y, weights=sample_weight)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)
