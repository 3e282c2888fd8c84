"""A fit leaves the rest of the process alone."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

from libraries import Mean
from superlearner_h import SuperLearner
from tests.helpers import ROOT

X = np.arange(12.0)[:, None]


def fit_calling(function, n_jobs=None):
    """Return what `function` gives inside each fit."""
    found = []

    class Caller(Mean):
        def fit(self, X, y, sample_weight=None):
            found.append(function())
            return super().fit(X, y, sample_weight)

    SuperLearner([Caller()], cv=2, n_jobs=n_jobs).fit(X, X[:, 0])
    return found


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_any_thread_can_limit_blas_after_a_fit():
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    elsewhere(threadpool_limits, 2)  # as on a machine of two cores, with no living thread as the owner
    before = blas_threads()
    assert fit_calling(blas_threads) == [{1}] * 3
    assert blas_threads() == before != {1}
    assert elsewhere(limited) == {1}
    with threadpool_limits(2):
        assert elsewhere(fit_calling, blas_threads) == [{1}] * 3


def test_a_limit_that_is_per_thread_is_set_in_every_worker(monkeypatch):
    """threadpoolctl limits MKL through MKL_Set_Num_Threads_Local."""

    class MKL(threading.local):
        user_api, internal_api, threads = "blas", "mkl", 8

        def get_num_threads(self):
            return self.threads

        def set_num_threads(self, threads):
            self.threads = threads

    pool = MKL()
    monkeypatch.setattr("superlearner_h._support.isolation._thread_pools", lambda _: [pool])
    with parallel_config("threading"):
        assert fit_calling(pool.get_num_threads, n_jobs=2) == [1] * 3
    assert pool.threads == 8


def test_other_threads_keep_their_warning_filters_during_a_fit_and_their_new_ones_after_it():
    def raises():
        warnings.filterwarnings("ignore", "added meanwhile")
        with pytest.raises(UserWarning):
            warnings.warn("unrelated", stacklevel=1)
        return True

    warnings.simplefilter("error", UserWarning)
    before, hook = list(warnings.filters), warnings.showwarning
    assert (
        fit_calling(lambda: warnings.warn("the learner's", stacklevel=1) or elsewhere(raises)) == [True] * 3
    )
    assert warnings.filters[0][1].pattern == "added meanwhile"
    assert (warnings.filters[1:], warnings.showwarning) == (before, hook)


def test_a_learner_for_which_none_means_every_core_gets_one():
    found = []

    class Greedy(Mean):
        def __init__(self, n_jobs=None):
            self.n_jobs = n_jobs

        def fit(self, X, y, sample_weight=None):
            found.append(self.n_jobs)
            return super().fit(X, y, sample_weight)

    SuperLearner([Greedy(), make_pipeline(Greedy())], cv=2).fit(X, X[:, 0])
    assert found == [1] * 6


@pytest.mark.parametrize(
    "code", ["import superlearner_h as s; s.SuperLearner().fit([[0]] * 4, range(4))", "from tmle import TMLE"]
)
@pytest.mark.slow
def test_a_users_file_that_hides_one_of_our_packages_is_named(code, tmp_path):
    (tmp_path / "libraries.py").write_text("MINE = []\n")
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "libraries.py in place of superlearner-h's package 'libraries'. Rename" in done.stderr


@pytest.mark.parametrize(("system", "folder"), [("Windows_NT", "Scripts"), ("", "bin")])
def test_make_finds_the_environments_programs(system, folder):
    plan = subprocess.check_output(["make", "--dry-run", f"OS={system}", "docs"], cwd=ROOT, text=True)
    assert f".venv/{folder}/mkdocs" in plan
