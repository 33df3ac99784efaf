"""Compiling ahead of the first solve."""

from .._solver.compile import compile_solver
from .step.step import act


def precompile() -> None:
    """Compile the solver and the controller, or load them from the cache, now. No later solve or step compiles.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    compile_solver()
    act()
