"""A fast, exact QP solver for model predictive control."""

from ._compile import precompile
from ._control.controller import ControlError, Controller, ControlWarning, Prediction
from ._control.design.observer import Kalman
from ._control.design.signals import Preview
from ._control.plant.nonlinear.plant import NonlinearPlant
from ._control.plant.plant import Plant
from ._control.simulation.simulation import Simulation, simulate
from ._problem.problem import Problem
from ._solver.batch.batch import solve_batch
from ._solver.solution import Solution, Status
from ._solver.solver import Solver, solve

__version__ = "0.3.0"
__all__ = [
    "ControlError",
    "ControlWarning",
    "Controller",
    "Kalman",
    "NonlinearPlant",
    "Plant",
    "Prediction",
    "Preview",
    "Problem",
    "Simulation",
    "Solution",
    "Solver",
    "Status",
    "precompile",
    "simulate",
    "solve",
    "solve_batch",
]

# Reprs, tracebacks and pickles then name the public home, which stays when modules move.
for _name in __all__:
    globals()[_name].__module__ = __name__
