"""Compiling ahead of the first solve."""

from .._methods.entry import run_team, submit
from .._problem.rules import find_fault
from . import pool
from .derivatives.gradient import form_gradient, write_loss
from .derivatives.passes import run_pass


def compile_solver() -> None:
    submit()
    find_fault()
    write_loss()
    form_gradient()
    run_pass()
    pool.start_pool()
    run_team()
