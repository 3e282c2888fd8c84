import pkgutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from joblib import parallel_config
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from libraries import GAM, GLM, Lasso, Mean
from superlearner_h._support import collected_warnings, kept_threads, run_tasks, single_threaded
from tests.helpers import ROOT
from tests.superlearner_h.support.work import large_study, out_of_fold
from tmle import TMLE


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
@pytest.mark.slow
def test_workers_change_no_number(backend):
    with parallel_config(backend):
        np.testing.assert_array_equal(out_of_fold(n_jobs=2), out_of_fold(n_jobs=1))


def test_each_learner_and_fold_has_its_own_seed():
    twins = out_of_fold({"one": ExtraTreesRegressor(2), "two": ExtraTreesRegressor(2)})
    assert (twins[:, 0] != twins[:, 1]).any()


def test_learners_run_on_one_thread():
    class Counter(Mean):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, np.full(len(y), max(pool["num_threads"] for pool in threadpool_info())))

    with threadpool_limits(2), parallel_config("threading"):
        before = threadpool_info()
        assert (out_of_fold([Counter()], n_jobs=2) == 1).all()
        assert all(pool in threadpool_info() for pool in before)


@pytest.mark.parametrize(("n_jobs", "configured"), [(2, None), (None, 2)])
def test_a_large_analysis_keeps_its_threads_and_then_ends_them(n_jobs, configured):
    threads = set()

    class Watched(GLM):
        def fit(self, X, y, sample_weight=None):
            threads.add(threading.current_thread())
            return super().fit(X, y, sample_weight)

    def table(learner, n_jobs):
        library = [Mean(), learner]
        return TMLE(outcome_learner=library, propensity_learner=library, n_jobs=n_jobs).fit(study).table

    study = large_study()
    serial = table(Watched(), 1)
    threads.clear()
    with parallel_config(n_jobs=configured):
        assert table(Watched(), n_jobs).equals(serial)
        assert table(GLM(), n_jobs).equals(table(GLM(), 1))
    assert 1 <= len(threads) <= 2
    assert threading.current_thread() not in threads
    wait_for(lambda: not any(thread.is_alive() for thread in threads))


def test_kept_threads_serve_again_after_a_failed_batch():
    """Whether a task is left waiting depends on when the failure comes, so it comes at many places."""
    with kept_threads():
        for place in range(40):
            with pytest.raises(ZeroDivisionError):
                run_tasks(divmod, 7, [*[1] * place, 0, *range(1, 20)], n_jobs=2, rows=10**6, label="")
            assert run_tasks(divmod, 7, [2, 3], n_jobs=2, rows=10**6, label="") == [(3, 1), (2, 1)]


@pytest.mark.parametrize(
    ("solver", "library"),
    [
        ("libraries._solvers.penalized.enet_path", [Lasso()]),
        ("pygam.GAM.fit", [GAM()]),
        ("cvxpy.Problem.solve", [Mean(), GLM()]),
    ],
)
def test_a_silenced_solver_hides_no_warning_of_another_thread(solver, library, monkeypatch):
    original, heard = pkgutil.resolve_name(solver), []

    def neighbor():
        with collected_warnings() as raised:
            warnings.warn_explicit("not converged", ConvergenceWarning, "optimize.py", 1, module="scipy")
        return raised

    def interrupted(*args, **kwargs):
        heard.append(pool.submit(neighbor).result())
        return original(*args, **kwargs)

    monkeypatch.setattr(solver, interrupted)
    monkeypatch.setattr("libraries._solvers.penalized._GUESSES", 0)  # or the lasso would not need its solver
    with ThreadPoolExecutor(1) as pool, single_threaded():
        out_of_fold(library)
    assert heard
    assert all(raised == ["ConvergenceWarning: not converged"] for raised in heard)


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("backend", [None, "threading", "loky"])
@pytest.mark.slow
def test_ctrl_c_stops_the_fit_and_its_workers(backend, tmp_path):
    """Each fit would sleep for an hour."""
    code = f"from tests.superlearner_h.support import work; work.fit_slowly({backend!r}, {str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) >= 2)
            workers = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) != 0
            wait_for(lambda: not any(map(alive, workers)))
        finally:
            process.kill()
