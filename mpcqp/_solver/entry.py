"""How Python reaches the solver: alone on the calling thread, or with a team of numba's threads."""

import numpy as np
from numba import prange

from .._jit.cache import entry_point
from .._jit.kernel import call_task, kernel
from .._jit.machine import flush_subnormals, restore_mode
from .._jit.team import assemble, serve, team_at
from .._jit.views import floats_at
from .job import job_at


@entry_point("int64(int64, int64, int64, int64, float64[::1])")
def submit(address: int, task: int, record: int, command: int, flat: np.ndarray) -> int:
    """Run a task that ends in the job's solver, and return the status. With no task, prepare for `run_team`."""
    job = job_at(address)
    job.flat.values = floats_at(np.int64(flat.ctypes.data), flat.size)
    if not task:
        assemble(job.work.qp.team)
        return 0
    mode = flush_subnormals()
    call_task(task, record, command)
    restore_mode(mode)
    return int(job.flat.values[0])


@kernel
def _serve(team: int, worker: int, task: int, record: int, command: int) -> None:
    serve(team_at(team), worker, task, record, command)


@entry_point("void(int64, int64, int64, int64, int64)", parallel=True)
def run_team(team: int, size: int, task: int, record: int, command: int) -> None:
    for worker in prange(size):
        _serve(team, np.int64(worker), task, record, command)  # type: ignore[arg-type]
