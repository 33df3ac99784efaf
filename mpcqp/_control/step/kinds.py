"""Chooses between the linear and the nonlinear parts of a controller. Only a nonlinear plant imports the latter."""

from ..._solver.job import Job
from ..._solver.settings import Settings
from ..design.design import Design
from ..design.signals import Signals
from ..formulation.formulation import Formulation
from ..plant.plant import Plant
from .compiled import CompiledStep
from .records import Memory


def formulate(design: Design, horizon: int, settings: Settings) -> Formulation:
    if isinstance(design.plant, Plant):
        return Formulation(design, horizon, settings)
    from ..formulation.nonlinear import NonlinearFormulation

    return NonlinearFormulation(design, horizon, settings)


def compile_step(formulation: Formulation, signals: Signals, memory: Memory, job: Job) -> CompiledStep:
    if formulation.is_linear:
        return CompiledStep(formulation, signals, memory, job)
    from .sqp.compiled import CompiledSqp

    return CompiledSqp(formulation, signals, memory, job)
