"""Compiling ahead of the first solve."""

from ._control.step.step import step_task
from ._solver.batch.runner import run_batch
from ._solver.differentiation import adjoint_task


def precompile() -> None:
    """Compile all that does not depend on a problem's sizes, or load it from the cache, now.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    from ._stacked.solve.plan import precompile_stacked  # `import mpcqp` does without it

    precompile_stacked()
    for entry_point in (adjoint_task, step_task, run_batch):
        entry_point()
