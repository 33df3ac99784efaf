"""Compiling ahead of the first solve."""

from .._methods.entry import run_team, submit
from .._problem.rules import find_fault
from . import pool


def precompile() -> None:
    """Compile the solver, or load it from the cache, now. No later call in this process compiles.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    submit()
    find_fault()
    pool.start_pool()
    run_team()
