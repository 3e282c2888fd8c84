import os
import sys
import threading
import types

import numpy as np
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

from superlearner_h._support import InputError, run_tasks
from tests.superlearner_h.support.work import DATA, LIBRARY, Crasher, Visitor, aligned, die, out_of_fold
from tmle._command import main


def start_cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster, set_as_default=False) as client:
        client.amm.stop()  # its timer would decide which workers hold the data
        yield client


client = pytest.fixture(start_cluster, scope="module", name="client")
# A test that kills a worker gets its own cluster, because Dask does not always replace the worker.
doomed = pytest.fixture(start_cluster, name="doomed")


def run(client, function, data=None, count=4):
    with parallel_config("dask", client=client):
        return run_tasks(function, data, range(count), n_jobs=-1, rows=1, label="")


@pytest.mark.slow
def test_the_command_runs_on_a_scheduler(client, command):
    def tasks_seen():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    DATA.to_csv("data.csv")
    flags = ["data.csv", "--cluster=id", "--exposure=A", "--outcome=Y", "--covariates=W", "--library=glm"]
    status, printed = command(main, *flags, "--json")[:2]
    before = tasks_seen()
    assert status == 0
    assert command(main, *flags, "--json", "--scheduler", client.scheduler.address)[:2] == (0, printed)
    assert tasks_seen() > before


@pytest.mark.parametrize("count", range(1, 5))
def test_arrays_arrive_aligned(client, count, tmp_path):
    assert all(run(client, aligned, (tmp_path, [np.ones(1000 + size) for size in range(count)])))
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.filterwarnings("error:Sending large graph")
def test_each_worker_gets_the_data_once(client, tmp_path):
    data = Visitor(tmp_path), np.arange(2_000_000)
    assert run(client, lambda data, task: data[1][task], data, count=30) == list(range(30))
    visited = [int(path.name.split("-")[0]) for path in tmp_path.iterdir()]
    assert sorted(visited) == sorted(client.run(os.getpid).values())


def test_a_module_that_workers_lack_is_named(client, monkeypatch):
    module = types.ModuleType("only_here")
    module.Learner = type("Learner", (), {"__module__": "only_here"})
    monkeypatch.setitem(sys.modules, "only_here", module)
    with pytest.raises(InputError, match=r"No module named 'only_here'.*every worker"):
        run(client, lambda data, task: task, module.Learner())


def test_a_result_that_cannot_travel_is_an_error(client):
    with pytest.raises(TypeError, match="cannot pickle"):
        run(client, lambda data, task: threading.Lock())


@pytest.mark.slow
def test_a_fit_survives_the_worker_with_the_last_copy_of_the_data(doomed, tmp_path):
    library = LIBRARY | {"crasher": Crasher(str(tmp_path / "killed"))}
    workers = set(doomed.nthreads())
    with parallel_config("dask", client=doomed):
        found = out_of_fold(library, n_jobs=-1)
    assert len(workers - set(doomed.nthreads())) == 1
    np.testing.assert_array_equal(found, out_of_fold(library))


@pytest.mark.slow
def test_a_task_that_kills_its_workers_is_an_error(doomed):
    doomed.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(InputError, match=r"worker.*died.*more memory"):
        run(doomed, lambda data, task: task or die())
