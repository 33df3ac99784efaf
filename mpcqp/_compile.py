"""Compiling ahead of the first solve."""

from ._control.step.step import step_task
from ._solver.batch.runner import run_batch
from ._solver.differentiation import adjoint_task


def precompile() -> None:
    """Compile all that does not depend on a problem's sizes, or load it from the cache, now.

    `python -m mpcqp` does the same from a shell, to fill the cache when an image is built.
    """
    # `import mpcqp` does without these.
    from ._control.plant.nonlinear.model import run_model
    from ._control.step.sqp.step import sqp_task
    from ._stacked.solve.plan import precompile_stacked

    precompile_stacked()
    for entry_point in (adjoint_task, step_task, run_batch, run_model, sqp_task):
        entry_point()
