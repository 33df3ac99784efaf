"""When it is safe to enter numba's thread pool. Where it is not, the same work runs on the calling thread."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

from ..._jit.limits import core_limit

# The workqueue layer aborts the process if two threads are in parallel regions at once.
pool_lock = threading.Lock()
_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def _pool_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True


def _is_forked() -> bool:
    with suppress(OSError):
        return bool(int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    return False


class _Process:
    # After a fork before this import, nothing tells which side of it started the pool.
    inherited_pool = _pool_started() and _is_forked()


def _after_fork() -> None:
    # GNU OpenMP kills a forked child at its first parallel region, and the other layers' threads are gone.
    _Process.inherited_pool = _Process.inherited_pool or _pool_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def available() -> int:
    """numba's thread count, without starting its pool, but no more than a container allows."""
    return min(int(numba.get_num_threads() if _pool_started() else most()), core_limit())


def most() -> int:
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def start_pool() -> None:
    """A parallel function that came from the cache can crash if this was not done."""
    is_open = not _pool_started() and multiprocessing.get_start_method(allow_none=True) is None
    numba.get_num_threads()
    if is_open:  # numba asked for the start method, which fixed it
        multiprocessing.set_start_method(None, force=True)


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


class Pace:
    """Notices when threads make a solver slower, as on a machine whose cores are taken, and rests them.

    A solve gives the same bits with or without its helpers, so this changes only how long it takes.
    """

    _STRIKES, _LONGEST_REST = 3, 2.0

    def __init__(self, expected_alone: float) -> None:
        self._alone = expected_alone  # seconds for a unit of effort: at first from the cost model
        self._strikes, self._rest, self._resting_until = 0, 0.0, 0.0

    def wants_threads(self, now: float) -> bool:
        return now >= self._resting_until

    def record(self, threaded: bool, now: float, seconds: float, effort: int) -> None:
        if not threaded:
            self._alone += 0.3 * (seconds / effort - self._alone)
        elif seconds < 1.2 * effort * self._alone:
            self._strikes, self._rest = 0, 0.9 * self._rest
        else:
            self._strikes += 1 if seconds < 4 * effort * self._alone else self._STRIKES
            if self._strikes >= self._STRIKES:
                self._rest = min(max(2 * self._rest, 10 * seconds), self._LONGEST_REST)
                self._strikes, self._resting_until = self._STRIKES - 2, now + self._rest
