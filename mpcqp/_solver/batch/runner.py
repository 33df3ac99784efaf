"""Runs a batch of one structure, forwards or backwards.

Each thread takes the next problem that is left, and solves it cold in a workspace of its own. So no result depends
on the order, or on the number of threads.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._jit.cache import entry_point
from ..._jit.kernel import call_task, inline
from ..._jit.machine import compare_and_swap, flush_subnormals, load_acquire, restore_mode
from ..._jit.record import Record, address_of, ints, record_at
from ..._jit.views import Floats2, Ints, Ints2, floats_at
from ..._linalg.copy import copy_floats
from ..._methods.codes import COLD, SOLVED
from ..._problem.data import ProblemData, accept, write_field
from ..._problem.fields import ALL_BITS
from ..._problem.problem import Problem
from ..._problem.rules import INDEX, SIZE, VALID
from ..job import DIFFERENTIATE, RECALL, job_at, run_until
from ..memory.workspace import SLICE_SECONDS, Workspace
from ..settings import Settings
from ..threads import plain_threads

TYPICAL_ITERATIONS = 8  # of a cold solve, in the cost model's terms. An adjoint is about a quarter of that.
_SECONDS_PER_THREAD = 1e-4  # waking one takes about half of this
_INDEX, _STAGES, _ADDRESS, _STRIDE = range(4)


class Batch(Record):
    count: int
    taken: Ints  # [0]: how many problems have been begun
    problems: Ints  # the address of each one's data, or of the data that all share
    is_shared: int
    QN_follows_Q: int
    fields: Ints2  # those that replace a problem's own; the stride is in bytes from one problem to the next
    field_count: int
    solutions: Floats2  # flat. A problem whose fields are refused gets the refusal as its status.
    adjoints: Floats2
    is_backward: int


_batch_at = record_at(Batch)


@inline
def _write_problem(batch: Batch, data: ProblemData, index: int, from_scratch: bool) -> int:
    if from_scratch:
        address, size = batch.problems[0 if batch.is_shared else index], data.rules.data_size
        copy_floats(data.values, floats_at(address, size), size)
        data.changed, data.QN_follows_Q = ALL_BITS, batch.QN_follows_Q
    written = 0
    for k in range(batch.field_count):
        field, stages, stride = batch.fields[k, _INDEX], batch.fields[k, _STAGES], batch.fields[k, _STRIDE]
        if from_scratch or stride:
            values = floats_at(batch.fields[k, _ADDRESS] + index * stride, stages * data.rules.fields[field, SIZE])
            write_field(data, field, values, stages)
            written |= 1 << field
    return accept(data, written)


@inline
def _take(batch: Batch) -> int:
    while True:
        index = load_acquire(batch.taken)
        if index >= batch.count or compare_and_swap(batch.taken, index, index + 1):
            return index


@entry_point("boolean(int64, int64, int64)")
def run_batch(address: int, job_address: int, most: int) -> bool:
    """Work on up to `most` problems, and say whether any may be left."""
    batch, job, is_loaded = _batch_at(address), job_at(job_address), False
    for _ in range(most):
        index = _take(batch)
        if index >= batch.count:
            return False
        if batch.is_backward and batch.solutions[index, 0] != SOLVED:
            continue
        fault = _write_problem(batch, job.data, index, not is_loaded)
        is_loaded, job.flat.values = batch.is_shared != 0 and fault == VALID, batch.solutions[index]
        mode = flush_subnormals()
        if batch.is_backward:
            call_task(job.solver, job.address, RECALL)
            job.flat.values = batch.adjoints[index]
            call_task(job.solver, job.address, DIFFERENTIATE)
        else:
            batch.solutions[index, 0] = fault or run_until(job, job.solver, job.address, COLD, 0, 0)
        restore_mode(mode)
    return True


class BatchRunner:
    """For problems of the structure of `example`. Several threads may use it at once."""

    def __init__(self, example: Problem, settings: Settings) -> None:
        self._example, self._settings = example, replace(settings, threads=1)
        self._idle, self._run = [first := Workspace(example, self._settings)], run_batch()
        self.flat_size, self._seconds = first.flat_size, TYPICAL_ITERATIONS * first.plan.seconds_per_iteration

    def run(
        self,
        problems: Sequence[Problem],
        fields: Mapping[str, np.ndarray],
        threads: int,
        solutions: np.ndarray,
        adjoints: np.ndarray | None = None,
    ) -> None:
        """Fill `solutions`; or with `adjoints`, turn the losses that those bring into the adjoints at `solutions`.

        There is one problem for all, or one for each. So it is with `fields`, which are by [problem, stage].
        """
        count, taken, seconds = len(solutions), ints([0]), self._seconds / (1 if adjoints is None else 4)
        arrays = [np.require(array, np.float64, ["C", "A"]) for array in fields.values()]
        lines = [
            (INDEX[name], array.shape[1], address_of(array), array[:1].nbytes * (len(array) > 1))
            for name, array in zip(fields, arrays, strict=True)
        ]
        batch = Batch(
            count=count,
            taken=taken,
            problems=ints([problem._address for problem in problems]),
            is_shared=len(problems) == 1,
            QN_follows_Q=problems[0]._QN_follows_Q,
            fields=ints(lines).reshape(-1, 4),
            field_count=len(lines),
            solutions=solutions,
            adjoints=solutions if adjoints is None else adjoints,
            is_backward=adjoints is not None,
            keeps_alive=(problems, arrays),  # a helper may outlast an interrupted caller
        )

        def work() -> None:
            try:
                workspace = self._idle.pop()
            except IndexError:
                workspace = Workspace(self._example, self._settings)
            if adjoints is not None:
                workspace.allow_derivatives()
            while self._run(batch.address, workspace.job.address, max(1, int(SLICE_SECONDS / seconds))):
                pass
            self._idle.append(workspace)

        threads = min(threads, count, int(count * seconds / _SECONDS_PER_THREAD))
        plain_threads.share(work, threads, stop=lambda: taken.fill(count))
