"""OSQP's statuses, errors and constants, with the numbers of its version 1.1."""

import math
from enum import IntEnum
from typing import Any


class SolverStatus(IntEnum):
    OSQP_SOLVED = 1
    OSQP_SOLVED_INACCURATE = 2
    OSQP_PRIMAL_INFEASIBLE = 3
    OSQP_PRIMAL_INFEASIBLE_INACCURATE = 4
    OSQP_DUAL_INFEASIBLE = 5
    OSQP_DUAL_INFEASIBLE_INACCURATE = 6
    OSQP_MAX_ITER_REACHED = 7
    OSQP_TIME_LIMIT_REACHED = 8
    OSQP_NON_CVX = 9
    OSQP_SIGINT = 10
    OSQP_UNSOLVED = 11


class SolverError(IntEnum):
    OSQP_NO_ERROR = 0
    OSQP_DATA_VALIDATION_ERROR = 1
    OSQP_SETTINGS_VALIDATION_ERROR = 2
    OSQP_LINSYS_SOLVER_INIT_ERROR = 3
    OSQP_NONCVX_ERROR = 4
    OSQP_MEM_ALLOC_ERROR = 5
    OSQP_WORKSPACE_NOT_INIT_ERROR = 6
    OSQP_ALGEBRA_LOAD_ERROR = 7
    OSQP_CODEGEN_DEFINES_ERROR = 9
    OSQP_DATA_NOT_INITIALIZED = 10
    OSQP_FUNC_NOT_IMPLEMENTED = 11


INFINITY = 1e30
_CONSTANTS: dict[str, float] = {name: int(status) for name, status in SolverStatus.__members__.items()}
_CONSTANTS |= dict(OSQP_INFTY=INFINITY, OSQP_NAN=math.nan, OSQP_USE_FLOAT=0, OSQP_USE_LONG=0)
_CONSTANTS |= dict(
    OSQP_DIRECT_SOLVER=1, OSQP_INDIRECT_SOLVER=2, OSQP_NO_PRECONDITIONER=0, OSQP_DIAGONAL_PRECONDITIONER=1
)


class OSQPException(Exception):
    """`args[0]` is a `SolverError`, or the status of a solve. The exception equals that number."""

    def __init__(self, error_code: int | None = None, reason: str = "") -> None:
        self.args, self.reason = (int(error_code),) if error_code else (), reason

    def __eq__(self, error_code: object) -> bool:
        return self is error_code or self.args[:1] == (error_code,)

    __hash__ = Exception.__hash__

    def __str__(self) -> str:
        return self.reason or super().__str__()


def constant(which: str, algebra: str = "builtin") -> Any:
    """One of OSQP's constants, by its name."""
    if which not in _CONSTANTS:
        raise RuntimeError(f"Unknown constant {which}")
    return _CONSTANTS[which]


def algebra_available(algebra: str) -> bool:
    """Only "builtin" is."""
    if algebra not in ("builtin", "mkl", "cuda"):
        raise AssertionError(f"Unknown algebra {algebra}")
    return algebra == "builtin"


def algebras_available() -> list[str]:
    return ["builtin"]


def default_algebra() -> str:
    return "builtin"
