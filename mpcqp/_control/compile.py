"""Compiling ahead of the first solve."""

from .._problem.data import write_arrays
from .._problem.rules import find_fault
from .._riccati.recursions import general_factor, general_solve
from .._riccati.tree import sweep_task
from .._solver.batch.runner import run_batch
from .._solver.differentiation import adjoint_task
from .._solver.entry import run_team, submit
from .._solver.job import solver_task
from .._solver.threads import numba_threads
from .step.step import step_task


def precompile() -> None:
    """Compile all that does not depend on a problem's sizes, or load it from the cache, now.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    numba_threads.start_pool()
    tasks = solver_task, adjoint_task, sweep_task, general_factor, general_solve, step_task
    for entry_point in (*tasks, submit, find_fault, write_arrays, run_batch, run_team):
        entry_point()
