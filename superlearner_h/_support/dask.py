"""Run tasks on a Dask cluster through joblib, so that a lost worker costs only time."""

import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import cloudpickle
import dask
from distributed import KilledWorker
from joblib import Parallel, delayed
from joblib._dask import DaskDistributedBackend

from .messages import InputError


@dataclass(eq=False)
class _Sealed:
    """Travels whole: Dask would unpack arrays unaligned, and NumPy rounds sums of those differently."""

    work: Callable[[Any], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (_pack(self.work),)


def _pack(value: Any) -> bytes:
    return bytes(cloudpickle.dumps(value, protocol=4))


def _unpack(packed: bytes) -> _Sealed:
    """Stay sealed, because the first worker passes its copy on to the others."""
    return _Sealed(pickle.loads(packed))


def _run_sealed(sealed: _Sealed, task: Any) -> bytes:
    """Pack the result within the task: one that Dask fails to pack is awaited forever."""
    return _pack(sealed.work(task))


class _Backend(DaskDistributedBackend):
    """Reports a task that Dask gave up on. joblib's own back end would wait for it forever."""

    def submit(self, func: Any, callback: Any = None) -> Future[Any]:
        def report(done: Future[Any]) -> None:
            if (error := done.exception()) is not None:
                callback(error)

        future: Future[Any] = super().submit(func, callback)
        future.add_done_callback(report)
        return future


def _submit(client: Any, work: Callable[[Any], Any]) -> Any:
    """Make the data a task's result, which the scheduler can compute again.

    Scattered data dies with its last worker, and Dask drops the spare copies of idle ones.
    """
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
        return client.submit(_unpack, _pack(work), key=f"data-{uuid.uuid4().hex}")


def _spread(client: Any, shared: Any) -> None:
    """Have every worker fetch a copy, because Dask starts tasks where their data already is."""
    fetches = [
        client.submit(id, shared, workers=[worker], allow_other_workers=True, pure=False)
        for worker in client.nthreads()
    ]
    try:
        client.gather(fetches)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A Dask worker could not load the learners ({error}). "
            "Install the same packages and modules on every worker as here."
        ) from error


def run_on_cluster(
    backend: Any, work: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Yield `work(task)` for each task, in order. `work` holds the data, and is sent once."""
    shared = _submit(backend.client, work)
    try:
        _spread(backend.client, shared)
        reporting = _Backend(client=backend.client, **backend.submit_kwargs)
        parallel = Parallel(n_jobs, backend=reporting, return_as="generator")
        yield from map(pickle.loads, parallel(delayed(_run_sealed)(shared, task) for task in tasks))
    except KilledWorker as error:
        raise InputError(
            "Every Dask worker that tried one of the tasks died, perhaps out of memory. "
            "See the workers' logs, and give them more memory or leave out the learner that crashes."
        ) from error
    finally:
        shared.release()
