"""A fast, exact QP solver for linear model predictive control."""

from ._problem import Problem
from ._solution import Solution, Status
from ._solver import Solver, solve

__version__ = "0.1.0"
__all__ = ["Problem", "Solution", "Solver", "Status", "solve"]
