"""Compiling all that a solve of any size may need."""

from .._problem.data import write_arrays
from .._problem.rules import find_fault
from .._riccati.recursions import general_factor, general_solve
from .._riccati.tree import sweep_task
from .entry import run_team, submit
from .job import solver_task
from .threads import numba_threads


def precompile_solver() -> None:
    numba_threads.start_pool()
    for entry_point in (
        solver_task,
        sweep_task,
        general_factor,
        general_solve,
        submit,
        find_fault,
        write_arrays,
        run_team,
    ):
        entry_point()
