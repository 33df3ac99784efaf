"""Plain threads that help the calling one with compiled work.

They belong to no OpenMP run time, so they neither clash with the one that torch brings nor die in a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache

from . import numba_threads


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba_threads.most(), "mpcqp")  # it starts a thread only when none is idle


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def share(work: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Call `work` on up to so many threads. Any one call must be able to do it all, and `stop` makes all end soon."""
    helping: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # no thread can be started, or the interpreter is ending
            helping.extend(_helpers().submit(work) for _ in range(threads - 1))
        work()
    finally:
        stop()
        for helper in helping:
            if not helper.cancel():
                helper.result()
