"""The compiled code behind the functions of an exported header."""

import math
from typing import Any

import numpy as np

from ..._jit.cache import entry_point
from ..._jit.record import Record, record_at, zeros
from ..._jit.views import Floats, floats_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import COLD, SHIFTED
from ..._problem.data import accept, field_at, write_field
from ..._problem.fields import BOUND_PAIRS
from ..._problem.problem import Problem
from ..._problem.rules import BAD_VALUE, NOT_CONVEX, SIZE, STAGES
from ..job import Job, run_until
from ..memory.allocation import new_job
from ..memory.planning import plan
from ..settings import Settings

NOT_CONSTANT, BAD_ARGUMENT = NOT_CONVEX - 1, NOT_CONVEX - 2  # refusals, beside those of the rules
C_OPTIONS: dict[str, Any] = dict(error_model="numpy")
"""For an entry point that C calls: it must need nothing from numba's run-time library."""


class Exported(Record):
    """What a C program holds as its solver."""

    job: Job
    backup: Floats  # of a field, while its new values are checked
    solution: Floats
    controller: int  # the address of the record that a controller's functions work on


exported_at = record_at(Exported)


def _rows_for_dual(problem: Problem) -> int:
    """Those that can be active, if any but inputs are bounded. More bounds later are solved too, by other methods."""
    bounded = [
        np.isfinite(getattr(problem, lower)) | np.isfinite(getattr(problem, upper)) for lower, upper in BOUND_PAIRS
    ]
    *at_each_stage, terminal = (int(np.atleast_2d(mask).any(0).sum()) for mask in bounded)
    return problem.horizon * sum(at_each_stage) + terminal if sum(at_each_stage[1:]) + terminal else 0


def new_exported(problem: Problem, settings: Settings) -> Exported:
    structure = problem._structure
    job = new_job(structure, plan(structure.sizes, settings), settings, _rows_for_dual(problem))
    job.data.values[:] = problem._data
    job.data.write("QN_follows_Q", problem._QN_follows_Q)
    largest_field = max(map(math.prod, structure.shapes.values()))
    return Exported(job=job, backup=zeros(largest_field), solution=zeros(job.flat.size))


@entry_point("int64(int64, int64, int64, int64)", **C_OPTIONS)
def c_set(address: int, index: int, stages: int, pointer: int) -> int:
    """`Solver.update` of one field, with values for one stage or for all. Returns 0, or a refusal."""
    data, backup = exported_at(address).job.data, exported_at(address).backup
    size, room = data.rules.fields[index, SIZE], data.rules.fields[index, STAGES]
    if size and not pointer:
        return BAD_ARGUMENT
    values = floats_at(pointer, stages * size)
    for i in range(stages * size if stages > room else 0):
        if values[i] != values[i % size]:
            return NOT_CONSTANT if math.isfinite(values[i]) else BAD_VALUE
    copy_floats(backup, field_at(data, index, 0), room * size)
    write_field(data, index, values, stages)
    fault = accept(data, 1 << index)
    if fault:
        write_field(data, index, backup, room)
    return fault


@entry_point("int64(int64, int64, int64, int64)", **C_OPTIONS)
def c_solve(address: int, start: int, expired: int, context: int) -> int:
    job = exported_at(address).job
    job.flat.values = exported_at(address).solution
    is_known = COLD <= start <= SHIFTED
    return run_until(job, job.solver, job.address, start, expired, context) if is_known else BAD_ARGUMENT
