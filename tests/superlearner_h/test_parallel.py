import pkgutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from libraries import GAM, GLM, Lasso, Mean, XGBoost
from superlearner_h import SuperLearner
from superlearner_h._isolation import collected_warnings, single_threaded
from superlearner_h._parallel import run_tasks
from tests.helpers import ROOT, simulate
from tests.superlearner_h.workers import Crasher, aligned
from tmle._command import main

DATA = simulate()
LIBRARY = {"glm": GLM(), "trees": ExtraTreesRegressor(5), "boosted": XGBoost(20, subsample=0.5)}


def out_of_fold(library=LIBRARY, n_jobs=None):
    ensemble = SuperLearner(library, cluster="id", cv=4, n_jobs=n_jobs).fit(
        DATA[["id", "W", "Z"]], DATA.score
    )
    return np.c_[ensemble.cv_predictions_, ensemble.predict(DATA)]


@pytest.fixture
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("backend", ["threading", "loky"])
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


@pytest.mark.parametrize(
    ("solver", "library"),
    [
        ("libraries._elastic_net.enet_path", [Lasso()]),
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
    with ThreadPoolExecutor(1) as pool, single_threaded():
        out_of_fold(library)
    assert heard
    assert all(raised == ["ConvergenceWarning: not converged"] for raised in heard)


def test_dask(client, command, monkeypatch):
    """One test, so that the worker is killed last: Dask does not always replace it."""
    DATA.to_csv("data.csv")
    flags = [
        "data.csv",
        "--cluster=id",
        "--exposure=A",
        "--outcome=Y",
        "--covariates=W",
        "--library=glm",
        "--json",
    ]
    assert command(main, *flags, "--scheduler", client.scheduler.address)[:2] == command(main, *flags)[:2]
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0

    with parallel_config("dask", client=client):
        for count in range(1, 5):
            (folder := Path(f"seen{count}").absolute()).mkdir()
            work = folder, [np.ones(1000 + size) for size in range(count)]
            assert all(run_tasks(aligned, work, range(4), n_jobs=-1, rows=1, label=""))
            assert len(list(folder.iterdir())) == 2

    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda data, **more: sent.append(data) or scatter(data, **more))
    library = LIBRARY | {"crasher": Crasher(str(Path("killed").absolute()))}
    with parallel_config("dask", client=client):
        found = out_of_fold(library, n_jobs=-1)
    assert Path("killed").exists()
    assert len(sent) == 1
    np.testing.assert_array_equal(found, out_of_fold(library))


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


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_ctrl_c_stops_the_fit_and_its_workers(backend, tmp_path):
    """Each fit would sleep for an hour."""
    code = f"from tests.superlearner_h.workers import fit_slowly; fit_slowly({backend!r}, {str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) >= 2)
            workers = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) != 0
            wait_for(lambda: not any(map(alive, workers)))
        finally:
            process.kill()
