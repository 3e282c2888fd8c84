"""Hold learners to one thread and collect their warnings, safely from several threads at once."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from sklearn import config_context
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_local = threading.local()


class _Process:
    """BLAS limits and warning hooks are per process: the first thread in sets them, the last undoes them."""

    threads = 0
    undo = ExitStack()


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> list[LibController]:
    """Scanning for thread pools is slow, so do it again only after an import."""
    return ThreadpoolController().lib_controllers


def _limit(kind: str, undo: ExitStack) -> None:
    """Do what `ThreadpoolController.limit` does, without describing every library each time."""
    for pool in _thread_pools(len(sys.modules)):
        if pool.user_api == kind and (threads := pool.get_num_threads()) not in (1, None):
            pool.set_num_threads(1)
            undo.callback(pool.set_num_threads, threads)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread, and let `collected_warnings` work."""
    if getattr(_local, "limited", False):
        yield
        return
    with _lock:
        if not _Process.threads:
            _limit("blas", _Process.undo)
            _Process.undo.enter_context(warnings.catch_warnings())
            _divert_warnings()
        _Process.threads += 1
    _local.limited = True
    try:
        # Learners get arrays and keyword arguments, whatever the user's own scikit-learn settings.
        plain = config_context(enable_metadata_routing=False, transform_output="default")
        with ExitStack() as undo, plain:
            _limit("openmp", undo)
            yield
    finally:
        _local.limited = False
        with _lock:
            _Process.threads -= 1
            if not _Process.threads:
                _Process.undo.close()


def _divert_warnings() -> None:
    show = warnings.showwarning

    def divert(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        collected = getattr(_local, "warnings", None)
        if collected is None:
            show(message, category, *args, **kwargs)
        else:
            collected.append(f"{category.__name__}: {str(message).strip().partition(chr(10))[0][:120]}")

    warnings.showwarning = divert
    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("always", category)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the first line of each warning that this thread raises.

    Use it to silence a library too: `warnings.catch_warnings` would silence every other thread.
    """
    outer = getattr(_local, "warnings", None)
    _local.warnings = []
    try:
        with single_threaded():
            yield _local.warnings
    finally:
        _local.warnings = outer
