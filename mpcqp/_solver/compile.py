"""Compiling ahead of the first solve."""

from .._methods.entry import run_team, submit
from .._problem.rules import find_fault
from .batch.passes import run_pass
from .derivatives.gradient import form_gradient, write_loss
from .threads import numba_threads


def compile_solver() -> None:
    submit()
    find_fault()
    write_loss()
    form_gradient()
    run_pass()
    numba_threads.start_pool()
    run_team()
