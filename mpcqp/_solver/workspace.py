"""The memory of one solver, and the calls that work on it."""

from time import perf_counter
from typing import Any

import numpy as np

from .._methods.entry import run_team, submit
from .._methods.requests import Request, solution_size
from .._problem.fields import Structure
from . import pool
from .allocation import POOL_BITS, new_work
from .planning import Plan, plan
from .settings import Settings

BATCH_SIZE = 1024


class Workspace:
    """For one thread at a time. `data` is read when a solve starts."""

    def __init__(self, structure: Structure, data: np.ndarray, settings: Settings, chosen: Plan | None = None) -> None:
        self.plan = chosen or plan(structure.sizes, settings)
        self.work = new_work(structure, self.plan, settings)
        stages = self.work.stages
        self.solution_size = solution_size(stages.count, stages.nx, stages.nu, stages.ng)
        self.request = Request(
            work=self.work,
            data=data,
            data_size=data.size,
            solution_size=self.solution_size,
            matrix_fields=POOL_BITS["dynamics"] | POOL_BITS["hessian"] | POOL_BITS["rows"],
            bound_fields=POOL_BITS["bounds"] | POOL_BITS["penalties"],
            linear_fields=POOL_BITS["linear"],
            batch=np.empty(BATCH_SIZE, np.int64),
            out=np.empty(0),
        )
        self._address, self._submit = self.request.address, submit()
        self._run_team: Any = None
        if self.plan.threads > 1:
            pool.start_pool()
            self._run_team = run_team()
            self._pace = pool.Pace(0.5 * self.plan.seconds_per_iteration * self.plan.threads)
            self._may_rest = settings.engine == "auto" and settings.threads is None

    def run(self, command: int, start: int, changed: int, budget: int, out: np.ndarray) -> None:
        if self._run_team is None:
            self._submit(self._address, command, start, changed, budget, out, True)
            return
        began, effort, threads = perf_counter(), self.work.effort, self.plan.threads
        threaded = self._pace.wants_threads(began) and pool.try_acquire_pool()
        try:
            effort[0] = 0
            task = self._submit(self._address, command, start, changed, budget, out, not threaded)
            if threaded:
                pool.run_on(threads, self._run_team, self.work.team.address, threads, task, self._address)
        finally:
            if threaded:
                pool.pool_lock.release()
        if self._may_rest and effort[0]:
            now = perf_counter()
            self._pace.record(threaded, now, now - began, int(effort[0]))

    def inherit_warm_start(self, other: "Workspace") -> None:
        """`other` has the same plan."""
        self.work.working_set.status[...] = other.work.working_set.status[...]
        self.work.exact.mu[...] = other.work.exact.mu[...]
        self.work.progress.write("warm", other.work.progress.read("warm"))
