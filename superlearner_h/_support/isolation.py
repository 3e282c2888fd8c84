"""Hold learners to one thread and collect their warnings, without disturbing the caller's other threads."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from joblib import parallel_config
from sklearn import config_context
from threadpoolctl import LibController, ThreadpoolController

from .messages import warnings_about

_lock = threading.Lock()
_local = threading.local()


class _Process:
    """Some limits and hooks are per process: the first thread in sets them, and the last undoes them."""

    threads = 0
    undo = ExitStack()


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> list[LibController]:
    """Scanning for thread pools is slow, so do it again only after an import."""
    return ThreadpoolController().lib_controllers


def _is_per_thread(pool: LibController) -> bool:
    return pool.internal_api in ("openmp", "mkl") or (
        pool.internal_api == "openblas" and getattr(pool, "threading_layer", None) == "openmp"
    )


def _limit(per_thread: bool, undo: ExitStack) -> None:
    """Do what `ThreadpoolController.limit` does, without describing every library each time."""
    for pool in _thread_pools(len(sys.modules)):
        if _is_per_thread(pool) == per_thread and (threads := pool.get_num_threads()) not in (1, None):
            # For OpenBLAS, `set_num_threads` would make this thread the limit's only owner.
            set_threads = getattr(pool, "_real_set_num_threads", pool.set_num_threads)
            set_threads(1)
            undo.callback(set_threads, threads)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread, and let `collected_warnings` work."""
    if getattr(_local, "limited", False):
        yield
        return
    with _lock:
        if not _Process.threads:
            _limit(False, _Process.undo)
            _Process.undo.enter_context(_diverted_warnings())
        _Process.threads += 1
    _local.limited = True
    try:
        # Learners get arrays and keyword arguments, whatever the user's own scikit-learn settings.
        plain = config_context(enable_metadata_routing=False, transform_output="default")
        with ExitStack() as undo, plain:
            _limit(True, undo)
            yield
    finally:
        _local.limited = False
        with _lock:
            _Process.threads -= 1
            if not _Process.threads:
                _Process.undo.close()


@contextmanager
def no_inner_workers() -> Iterator[None]:
    """A learner's `n_jobs=None` would take up the user's joblib back end, and add in any order."""
    if getattr(_local, "sequential", False):
        yield
        return
    _local.sequential = True
    try:
        with parallel_config("sequential"):
            yield
    finally:
        _local.sequential = False


class _WhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        collecting = getattr(_local, "warnings", None) is not None
        return collecting and issubclass(category, UserWarning | RuntimeWarning)


class _Collected(Warning, metaclass=_WhileCollecting):
    """Python's filters belong to the process. One for this category matches in a collecting thread alone."""


@contextmanager
def _diverted_warnings() -> Iterator[None]:
    """Add a filter and a hook, and remove only those: `catch_warnings` would undo other threads' filters."""
    show = warnings.showwarning

    def divert(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        collected = getattr(_local, "warnings", None)
        if collected is None:
            show(message, category, *args, **kwargs)
        else:
            collected.append(f"{category.__name__}: {str(message).strip().partition(chr(10))[0][:120]}")

    warnings.simplefilter("always", _Collected)
    filters: Any = warnings.filters
    warnings.showwarning = divert
    try:
        yield
    finally:
        warnings.filters = filters  # learners' `catch_warnings`, in several threads, can leave a copy behind
        filters[:] = [each for each in filters if each[2] is not _Collected]
        if warnings.showwarning is divert:
            warnings.showwarning = show


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the first line of each warning that this thread raises.

    Use it to silence a library too: `warnings.catch_warnings` would silence every other thread.
    """
    outer = getattr(_local, "warnings", None)
    _local.warnings = []
    try:
        with single_threaded(), warnings_about(None):
            yield _local.warnings
    finally:
        _local.warnings = outer
