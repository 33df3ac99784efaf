"""Compiling ahead of the first solve."""

from .._problem.data import accept_fields
from .._problem.rules import find_fault
from .._solver.batch.runner import run_batch
from .._solver.entry import run_team, solver_task, submit
from .._solver.threads import numba_threads
from .step.step import step_task


def precompile() -> None:
    """Compile the solver and the controller, or load them from the cache, now. No later solve or step compiles.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    numba_threads.start_pool()
    for entry_point in (solver_task, submit, find_fault, accept_fields, run_batch, run_team, step_task):
        entry_point()
