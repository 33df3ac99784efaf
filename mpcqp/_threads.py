"""When it is safe to enter numba's thread pool. Where it is not, the same work runs on the calling thread."""

import os
import threading
from collections.abc import Callable
from functools import cache

import numba

# The workqueue layer aborts the process if two threads are in parallel regions at once.
pool_lock = threading.Lock()


class _Process:
    inherited_pool = False


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _after_fork() -> None:
    # GNU OpenMP kills a forked child at its first parallel region, and the other layers' threads are gone.
    _Process.inherited_pool = _Process.inherited_pool or _pool_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def available() -> int:
    """numba's thread count, without starting its pool."""
    return int(numba.get_num_threads() if _pool_started() else most())


def most() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def start_pool() -> None:
    """A parallel function that came from the cache can crash if this was not done."""
    numba.get_num_threads()


@cache
def is_slow_to_enter() -> bool:
    start_pool()  # only then does numba choose a layer
    return bool(numba.threading_layer() == "workqueue")


def try_acquire_pool() -> bool:
    """If this is true, the caller must release `pool_lock`."""
    return not _Process.inherited_pool and pool_lock.acquire(blocking=False)


def run_on(count: int, function: Callable[..., None], *args: int) -> None:
    """Call a parallel function with no more than `count` threads, so that no others are woken."""
    if count == most():
        function(*args)
        return
    before = numba.get_num_threads()
    numba.set_num_threads(count)
    try:
        function(*args)
    finally:
        numba.set_num_threads(before)
