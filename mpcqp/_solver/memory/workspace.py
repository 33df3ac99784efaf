"""The memory of one solver, and the calls that work on it."""

from functools import lru_cache, partial
from time import perf_counter

import numpy as np

from ..._jit.blueprint import Blueprint
from ..._jit.record import zeros
from ..._methods.driver import Work
from ..._methods.entry import run_team, submit
from ..._methods.requests import Request, solution_size
from ..._problem.fields import Structure
from ..._problem.validation import memory_needed
from ..settings import Settings
from ..threads import numba_threads
from .allocation import ARRAY_BITS, new_work
from .planning import Plan, plan

BATCH_SIZE = 64  # problems in one compiled call
# Beyond this many bytes, building the records is quick beside a solve, and a blueprint would read all their pages.
_LARGEST_BLUEPRINT = 2 << 20


def new_request(structure: Structure, chosen: Plan, settings: Settings, batch_size: int = BATCH_SIZE) -> Request:
    """All the records of a solver, with room for the problem's data."""
    horizon, nx, nu, ng, nf = structure.sizes
    work = new_work(structure, chosen, settings)
    return Request(
        work=work,
        written=work.result,
        effort=zeros(1, dtype=np.int64),
        data=zeros(structure.size),
        data_size=structure.size,
        solution_size=solution_size(horizon + 1, nx, nu, max(ng, nf)),
        matrix_fields=ARRAY_BITS["dynamics"] | ARRAY_BITS["hessian"] | ARRAY_BITS["rows"],
        bound_fields=ARRAY_BITS["bounds"] | ARRAY_BITS["penalties"],
        linear_fields=ARRAY_BITS["linear"],
        batch=zeros(batch_size, dtype=np.int64),
        out=np.empty(0),
    )


@lru_cache(maxsize=64)
def _blueprint(structure: Structure, settings: Settings, _cores: int) -> tuple[Plan, Blueprint[Request]] | None:
    if memory_needed(structure.sizes, structure.varying) > _LARGEST_BLUEPRINT:
        return None
    chosen = plan(structure.sizes, settings)
    return chosen, Blueprint(new_request(structure, chosen, settings))


class Workspace:
    """For one thread at a time. It has a copy of `data`, which is read when a solve starts."""

    def __init__(self, structure: Structure, data: np.ndarray, settings: Settings, chosen: Plan | None = None) -> None:
        if known := None if chosen else _blueprint(structure, settings, numba_threads.available()):
            self.plan, self.request = known[0], known[1].build()
        else:
            self.plan = chosen or plan(structure.sizes, settings)
            self.request = new_request(structure, self.plan, settings)
        self.data: np.ndarray = self.request.data  # type: ignore[assignment]
        self.data[:] = data
        self.solution_size = self.request.solution_size
        self._submit = partial(submit(), self.request.address)
        if self.plan.threads == 1:
            self.run = partial(self._submit, True)  # type: ignore[method-assign]
        else:
            numba_threads.start_pool()
            self._run_team = run_team()
            self._pace = numba_threads.Pace(0.5 * self.plan.seconds_per_iteration * self.plan.threads)
            self._may_rest = settings.engine == "auto" and settings.threads is None

    @property
    def work(self) -> Work:
        return self.request.work

    def run(self, command: int, start: int, changed: int, budget: int, out: np.ndarray) -> None:
        began, effort, threads = perf_counter(), self.request.effort, self.plan.threads
        threaded = self._pace.wants_threads(began) and numba_threads.try_acquire_pool()
        try:
            task = self._submit(not threaded, command, start, changed, budget, out)
            if threaded:
                numba_threads.run_on(
                    threads, self._run_team, self.work.team.address, threads, task, self.request.address
                )
        finally:
            if threaded:
                numba_threads.pool_lock.release()
        if self._may_rest and effort[0]:
            now = perf_counter()
            self._pace.record(threaded, now, now - began, int(effort[0]))

    def inherit_warm_start(self, other: "Workspace") -> None:
        """`other` has the same plan."""
        self.work.working.status[...] = other.work.working.status[...]
        self.work.working.point.mu[...] = other.work.working.point.mu[...]
        self.work.info.write("warm", other.work.info.read("warm"))
