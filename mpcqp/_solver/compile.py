"""Compiling ahead of the first solve."""

from .._methods.entry import run_team, submit
from .._problem.rules import find_fault
from . import pool


def compile_solver() -> None:
    submit()
    find_fault()
    pool.start_pool()
    run_team()
