"""Threads that share the jobs of one solve.

Entering a `prange` costs 2 to 80 µs, depending on numba's threading layer, and an iteration has
up to ten parallel jobs. So a solve enters one `prange`, whose iterations all call `serve`. The
first to arrive leads: it runs the method and posts jobs. The others wait for jobs. The leader
does any share that no helper has claimed, so it never waits for a thread that has not started.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from .kernel import I64, Definition, call_task, inline, kernel, primitive, task_address
from .machine import compare_and_swap, flush_subnormals, load_acquire, nap, pause, restore_mode, store_release
from .record import Record, record_at, shape, vecs
from .vector import LANES
from .views import Ints, Ints2

_SERIAL, _TASK, _RECORD, _COUNT = range(4)
_DISMISSED = -1
_PAGE_VECS = 512 // LANES
_SECONDS_PER_SPIN, _LEAST_PATIENCE = 25e-9, 4000


class Team(Record):
    size: int
    job: Ints = shape(4)  # the posted job: its serial number, task, record and count of indices
    claimed: Ints2 = shape("worker", 16)  # [worker, 0]: the serial number of the last job that it claimed
    finished: Ints2 = shape("worker", 16)  # ... and finished
    led: Ints = shape(1)  # whether a worker has taken the lead
    patience: int  # spins that the leader waits for a helper before it does without
    leader: int  # -1 while the calling thread works alone


team_at = record_at(Team)


def new_team(size: int, longest_job_seconds: float) -> Team:
    patience = _LEAST_PATIENCE + int(longest_job_seconds / _SECONDS_PER_SPIN)
    return Team(dict(worker=size), size=size, leader=-1, patience=patience)


def scratch_for(team: Team, *shape: int) -> np.ndarray:
    """Vecs for each share, a page apart, so that one core's prefetcher does not pull away another's."""
    spare_rows = _PAGE_VECS // math.prod(shape[1:]) + 1
    return vecs(team.size, shape[0] + spare_rows * (team.size > 1), *shape[1:])


@inline
def share_of(team: Team, index: int, count: int) -> int:
    """Which share of a job holds `index`. Only one thread at a time works on a share."""
    return ((index + 1) * team.size - 1) // count


@kernel
def _try_share(team: Team, worker: int, serial: int) -> bool:
    """Do this worker's share of a job, unless someone else has claimed it."""
    if not compare_and_swap(team.claimed[worker], serial - 1, serial):
        return False
    job = team.job
    for index in range(job[_COUNT] * worker // team.size, job[_COUNT] * (worker + 1) // team.size):
        call_task(job[_TASK], job[_RECORD], index)
    store_release(team.finished[worker], serial)
    return True


@inline
def _wait_while(team: Team, word: Ints, value: int) -> bool:
    """Returns whether the wait was longer than any job should take."""
    spins = 0
    while load_acquire(word) == value:
        spins += 1
        pause()
        if spins > team.patience:
            nap()
    return spins > team.patience


@inline
def _dismiss(team: Team) -> None:
    team.leader = -1
    store_release(team.job, _DISMISSED)


@kernel
def share_with_helpers(team: Team, task: int, record: int, count: int) -> None:
    """An exported object leaves this out, and with it all of a solve that is tied to a processor or a system."""
    job = team.job
    serial = job[_SERIAL] + 1
    job[_TASK], job[_RECORD], job[_COUNT] = task, record, count
    store_release(job, serial)
    # Its own share first: a share that stays with one thread stays in one cache.
    for turn in range(team.size):
        _try_share(team, (team.leader + turn) % team.size, serial)
    stalled = False
    for worker in range(team.size):
        stalled |= _wait_while(team, team.finished[worker], serial - 1)
    if stalled:  # a helper lost its core in mid-share, and is likely to again
        _dismiss(team)


@kernel
def _share_out(team: Team, task: int, record: int, count: int) -> None:
    if team.leader < 0 or count == 1:
        for index in range(count):
            call_task(task, record, index)
    else:
        share_with_helpers(team, task, record, count)


@primitive
def parallel_for(team: types.Type, task: types.Type, record: types.Type, count: types.Type) -> Definition:
    """Call the kernel `task(record, index)` for every index below `count`, spread over the team."""
    share_out = _share_out.define(team, types.int64, types.int64, types.int64)  # type: ignore[attr-defined]
    locate = task_address.define(task, record)  # type: ignore[attr-defined]

    def emit(context: Any, builder: ir.IRBuilder, args: list[ir.Value]) -> None:
        address = locate[1](context, builder, [])
        share_out[1](context, builder, [args[0], address, builder.ptrtoint(args[2], I64), args[3]])

    return types.none, emit


@inline
def assemble(team: Team) -> None:
    """Prepare for `serve` to be called once for each worker."""
    team.job[_SERIAL] = team.led[0] = 0
    for worker in range(team.size):
        team.claimed[worker, 0] = team.finished[worker, 0] = 0


@kernel
def serve(team: Team, worker: int, main: int, record: int, command: int) -> None:
    """Run the task at address `main` if no other worker does, and otherwise help with its jobs."""
    mode = flush_subnormals()
    for _ in range(_LEAST_PATIENCE // 10 if worker > 0 else 0):  # one steady leader keeps its data in one cache
        if load_acquire(team.led):
            break
        pause()
    if compare_and_swap(team.led, 0, 1):
        team.leader = worker
        call_task(main, record, command)
        _dismiss(team)
    else:
        serial = 0
        while serial != _DISMISSED:
            _wait_while(team, team.job, serial)
            serial = load_acquire(team.job)
            if serial != _DISMISSED:
                _try_share(team, worker, serial)
    restore_mode(mode)
