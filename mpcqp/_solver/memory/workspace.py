"""The memory of one solver, and the calls that work on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from time import perf_counter
from typing import Any

import numpy as np

from ..._jit.blueprint import Blueprint
from ..._methods.codes import RUNNING
from ..._methods.equality.adjoint import Adjoint, new_adjoint
from ..._problem.data import StoredProblem
from ..._problem.fields import Structure
from ..._problem.problem import Problem, widened
from ..._problem.validation import memory_needed
from ..._riccati.serial import LONGEST_UNROLLED
from ..._riccati.stage_arrays import new_stage_array
from .. import verbose
from ..differentiation import adjoint_task
from ..entry import run_team, submit
from ..flat import flat_size
from ..job import RESUME, STOP, Job, solver_task
from ..settings import MAX_ITER, Settings
from ..threads import numba_threads
from .allocation import new_job
from .planning import Plan, plan

Run = Callable[[int, np.ndarray], int]
"""Takes a command and a flat solution, and returns the status."""
SLICE_SECONDS = 0.02  # compiled code returns about this often, so that Ctrl-C is noticed
# Beyond this many bytes, building the records is quick beside a solve, and a blueprint would read all their pages.
_LARGEST_BLUEPRINT = 2 << 20


def _iterations_per_call(chosen: Plan, settings: Settings) -> int:
    return 1 if settings.is_watched else max(1, int(SLICE_SECONDS / chosen.seconds_per_iteration))


def _new_job(structure: Structure, chosen: Plan, settings: Settings) -> Job:
    return new_job(structure, chosen, settings, iterations_per_call=_iterations_per_call(chosen, settings))


@lru_cache(maxsize=64)
def _blueprint(
    structure: Structure, settings: Settings, longest_unrolled: int, _cores: int
) -> tuple[Plan, Blueprint[Job]] | None:
    if memory_needed(structure.sizes, structure.varying) > _LARGEST_BLUEPRINT:
        return None
    chosen = plan(structure.sizes, settings)._replace(longest_unrolled=longest_unrolled)
    return chosen, Blueprint(_new_job(structure, chosen, settings))


class Workspace:
    """For one thread at a time."""

    _adjoint: Adjoint | None = None

    def __init__(
        self, problem: Problem, settings: Settings, chosen: Plan | None = None, longest_unrolled: int = LONGEST_UNROLLED
    ) -> None:
        structure, self.settings = problem._structure, settings
        if known := None if chosen else _blueprint(structure, settings, longest_unrolled, numba_threads.available()):
            self.plan, self.job = known[0], known[1].build()
        else:
            self.plan = chosen or plan(structure.sizes, settings)._replace(longest_unrolled=longest_unrolled)
            self.job = _new_job(structure, self.plan, settings)
        self.sizes, self.flat_size = structure.sizes, flat_size(structure.sizes)
        self.stored = StoredProblem(self.job.data, problem)
        if self.plan.threads > 1:
            numba_threads.start_pool()
            self._pace = numba_threads.Pace(0.5 * self.plan.seconds_per_iteration * self.plan.threads)

    def holding(self, problem: Problem) -> Workspace:
        """This workspace with another problem of its sizes, or a wider one if a field starts to vary in time."""
        problem = widened(problem, self.stored.structure.varying)
        if problem._structure.varying == self.stored.structure.varying:
            self.stored.replace(problem)
            return self
        wider = Workspace(problem, self.settings, self.plan)
        old, new = self.job.work, wider.job.work
        new.working.status[...], new.working.point.mu[...] = old.working.status[...], old.working.point.mu[...]
        for name in ("warm", "iterations"):
            new.info.write(name, old.info.read(name))
        return wider

    def limit_by(self, settings: Settings) -> None:
        """Take settings that differ from its own in `max_iter`, `time_limit` and `verbose` at most."""
        self.settings = settings
        self.job.work.write("max_iter", settings.max_iter or MAX_ITER)
        self.job.write("iterations_per_call", _iterations_per_call(self.plan, settings))

    def allow_derivatives(self) -> None:
        """Before the first DIFFERENTIATE."""
        if not self._adjoint:
            loss = new_stage_array(self.plan.layout, True, 1, self.sizes.nx + self.sizes.nu)
            self.job.write("differentiator", adjoint_task.address)
            self._adjoint = new_adjoint(self.job.work.working.eqp, loss)
            self.job.write("adjoint", self._adjoint.address)

    def bind(self, task: int = 0, record: int = 0) -> Run:
        """For a task that ends in this workspace's solver, or by default for the solver itself."""
        task, record = task or solver_task.address, record or self.job.address
        if self.plan.threads == 1:
            return partial(submit(), self.job.address, task, record)
        return partial(self._run_with_team, submit(), run_team(), task, record)

    def _run_with_team(self, alone: Any, team: Any, task: int, record: int, command: int, flat: np.ndarray) -> int:
        work, threads, began = self.job.work, self.plan.threads, perf_counter()
        effort, is_shared = work.engine.effort[0], self._pace.wants_threads(began) and numba_threads.try_acquire_pool()
        try:
            alone(self.job.address, 0 if is_shared else task, record, command, flat)
            if is_shared:
                numba_threads.run_on(threads, team, work.qp.team.address, threads, task, record, command)
        finally:
            if is_shared:
                numba_threads.pool_lock.release()
        if self.settings.engine == "auto" and self.settings.threads is None and work.engine.effort[0] > effort:
            now = perf_counter()
            self._pace.record(is_shared, now, now - began, int(work.engine.effort[0] - effort))
        return int(flat.item(0))

    def finish(self, run: Run, flat: np.ndarray, began: float) -> int:
        """Resume a solve until it ends, with the clock and the log in between. Returns the status."""
        limit, status = self.settings.time_limit, int(flat.item(0))
        if self.settings.verbose:
            verbose.print_heading(self.sizes, self.plan.levels, self.plan.threads)
        while True:
            if self.settings.verbose:
                verbose.print_iteration(self.job.work)
            if status != RUNNING:
                return status
            if limit is not None and perf_counter() - began >= limit:
                return run(STOP, flat)
            status = run(RESUME, flat)
