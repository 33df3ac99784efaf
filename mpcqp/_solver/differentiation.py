"""The compiled task behind the command DIFFERENTIATE. Only a program that takes derivatives compiles it."""

from .._jit.cache import task_of
from .._jit.kernel import kernel, task_address
from .._jit.record import record_at
from .._methods.equality.adjoint import Adjoint, differentiate
from .flat import read_iterate, write_iterate
from .job import Job, job_at

_adjoint_at = record_at(Adjoint)


@kernel
def _differentiate(job: Job, _: int) -> None:
    adjoint = _adjoint_at(job.adjoint)
    read_iterate(job.flat, adjoint.point)
    job.flat.values[0] = differentiate(adjoint, job.work.result)
    write_iterate(job.flat, adjoint.point)


@task_of(_differentiate)
def adjoint_task() -> int:
    return task_address(_differentiate, job_at(0))  # type: ignore[no-any-return]
