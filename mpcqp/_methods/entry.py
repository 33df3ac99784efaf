"""The two functions that Python calls. Everything else is linked into the first."""

import numpy as np
from numba import prange

from .._jit.cache import entry_point
from .._jit.kernel import kernel, task_address
from .._jit.machine import flush_subnormals, restore_mode
from .._jit.team import assemble, serve, team_at
from .._jit.views import floats_at
from .requests import handle, request_at


@entry_point("int64(int64, boolean, int64, int64, int64, int64, float64[::1])", announce=True, _nrt=False)
def submit(address: int, alone: bool, command: int, start: int, changed: int, budget: int, out: np.ndarray) -> int:
    """Fill in the request at `address` and handle it, or else return the task that `run_team` needs."""
    request = request_at(address)
    request.command, request.start, request.changed, request.budget = command, start, changed, budget
    request.out = floats_at(np.int64(out.ctypes.data), out.size)
    if not alone:
        assemble(request.work.team)
        return task_address(handle, request)
    mode = flush_subnormals()
    handle(request, 0)
    restore_mode(mode)
    return 0


@kernel
def _serve(team: int, worker: int, task: int, request: int) -> None:
    serve(team_at(team), worker, task, request)


@entry_point("void(int64, int64, int64, int64)", parallel=True)
def run_team(team: int, size: int, task: int, request: int) -> None:
    for worker in prange(size):
        _serve(team, np.int64(worker), task, request)  # type: ignore[arg-type]
