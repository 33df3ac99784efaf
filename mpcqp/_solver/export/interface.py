"""What an export offers to C: the header and the object are both made from this description.

Names and comments are written for an export called "mpc".
"""

from typing import NamedTuple

import numpy as np

from ..._jit.cache import EntryPoint
from ..._jit.record import Record
from ..._methods.codes import COLD, SHIFTED, WARM
from ..._problem import rules
from ..._problem.fields import FIELDS, Sizes, Structure
from ..._problem.rules import INDEX
from ..flat import HEADER, RESIDUALS
from ..solution import Solution, Status
from . import runtime
from .runtime import Exported, c_set, c_solve


class Constant(NamedTuple):
    name: str
    value: int
    comment: str


class Function(NamedTuple):
    """`int mpc_name(mpc_solver *solver, ...)`, which returns `entry(solver, *arguments)`."""

    name: str
    entry: EntryPoint
    arguments: tuple[str | int, ...]
    """Each a constant, or the declaration of a parameter: a double, or an int or pointer that arrives as int64."""
    comment: str


class Reader(NamedTuple):
    """`result mpc_name(const mpc_solver *solver)`: a pointer to `array`, or its first entry as an int or a double."""

    name: str
    result: str
    array: np.ndarray
    comment: str


class Definition(NamedTuple):
    """Of a type, in C."""

    name: str
    text: str
    comment: str = ""


Member = Constant | Function | Reader | Definition


class Section(NamedTuple):
    comment: str
    members: list[Member]


class Interface(NamedTuple):
    introduction: str
    outcomes: list[Constant]
    sections: list[Section]
    record: Record | int = 0
    """What its kernels find at `Exported.controller`."""


POINTER = "const double *"
_INTRODUCTION = """\
a solver for linear MPC, exported by mpcqp. Link with mpc.o from the same export, and with the C
library (-lm).

    minimise    sum over t < N of  x'Q x / 2 + x'S u + u'R u / 2 + q'x + r'u
                + x[N]'QN x[N] / 2 + qN'x[N]
    subject to  x[0] = x0,   x[t+1] = A x[t] + B u[t] + c
                u_min <= u[t] <= u_max                t = 0..N-1
                x_min <= x[t] <= x_max                t = 1..N
                g_min <= C x[t] + D u[t] <= g_max     t = 0..N-1
                gN_min <= CN x[N] <= gN_max

A violation v of a bound with a soft penalty costs l1 v + l2 v^2 / 2.

    static char memory[MPC_MEMORY];
    mpc_solver *solver = mpc_init(memory);
    if (mpc_set_x0(solver, x0) == 0 && mpc_solve(solver, MPC_SHIFT) == MPC_SOLVED)
        apply(mpc_u(solver));"""
_MACROS = dict(horizon="MPC_HORIZON", nx="MPC_NX", nu="MPC_NU", ng="MPC_NG", nf="MPC_NF")
_MEANINGS = dict(horizon="N, the number of stages", nx="states", nu="inputs", ng="rows of C and D", nf="rows of CN")
_STATUSES = {
    Status.SOLVED: "optimal, to the tolerance",
    Status.INFEASIBLE: "the costate and multipliers are a certificate",
    Status.UNBOUNDED: "x and u are a direction in which the cost falls for ever",
    Status.ITERATION_LIMIT: "the results are the best iterate so far",
    Status.TIME_LIMIT: "likewise; only from mpc_solve_until",
    Status.INACCURATE: "likewise; the tolerance could not be met",
}
OUTCOMES = [
    *(Constant(status.name, code, _STATUSES[status]) for code, status in enumerate(Status)),
    Constant("BAD_VALUE", rules.BAD_VALUE, "NaN, an infinity that makes no sense, or a negative penalty"),
    Constant("CROSSED_BOUNDS", rules.CROSSED_BOUNDS, "a lower bound would exceed its upper one"),
    Constant("ASYMMETRIC", rules.ASYMMETRIC, "a weight is not symmetric, beyond rounding"),
    Constant("NOT_CONVEX", rules.NOT_CONVEX, "a weight, or [Q S; S' R], is not positive semidefinite"),
    Constant("NOT_CONSTANT", runtime.NOT_CONSTANT, "the stages differ of a matrix that was exported as constant"),
    Constant("BAD_ARGUMENT", runtime.BAD_ARGUMENT, "the values are NULL, or the start is none of the three"),
]
_STARTS = [
    Constant("COLD", COLD, "reuses nothing"),
    Constant("WARM", WARM, "from the last solution"),
    Constant("SHIFT", SHIFTED, "from the last solution moved one stage on: for a control loop"),
]
_SETTING = """Each setter copies a row-major array of the shape beside it. It returns 0, or a negative refusal and \
changes nothing. It refuses what Python refuses, except that it cannot see how long the array is.

A bound of 1e20 or more in size is infinite. Row t of x_min, x_max and their penalties belongs to x[t+1]. Each call \
must leave a valid problem, so to move two bounds past each other, move the leading one first."""


def _setters(structure: Structure, exported: Exported) -> list[Section]:
    every, alike = [], []
    for name, field in FIELDS.items():
        shape, values = "".join(f"[{_MACROS[size]}]" for size in field.sizes), f"{POINTER}values"
        note = ""
        if field.staged:
            alike.append(Function(f"fill_{name}", c_set, (INDEX[name], 1, values), shape))
            shape, note = f"[MPC_HORIZON]{shape}", "" if name in structure.varying else ", all stages equal"
        if name == "QN" and exported.job.data.read("QN_follows_Q"):
            note = "; until it is set, the last Q"
        if exported.job.data.forbidden >> INDEX[name] & 1:
            note = ', infinite for the method "active_set"'
        stages = structure.sizes.horizon if field.staged else 1
        every.append(Function(f"set_{name}", c_set, (INDEX[name], stages, values), shape + note))
    return [Section(_SETTING, [*every]), Section("The same, with one stage's values for all stages.", [*alike])]


def _results(sizes: Sizes, flat: np.ndarray) -> Section:
    solution = Solution(flat, sizes, None, 0.0)
    row = f"[MPC_HORIZON][{max(sizes.ng, sizes.nf)}], of which each row's first MPC_NG count"
    arrays = dict(
        u="[MPC_HORIZON][MPC_NU]: the first row is the input to apply",
        x="[MPC_HORIZON + 1][MPC_NX]",
        costate="[MPC_HORIZON + 1][MPC_NX]",
        mu_u="[MPC_HORIZON][MPC_NU]",
        mu_x="[MPC_HORIZON][MPC_NX]: row t belongs to x[t+1]",
        mu_g=row if sizes.nf > sizes.ng else "[MPC_HORIZON][MPC_NG]",
        mu_gN="[MPC_NF]",
    )
    numbers = dict.fromkeys(RESIDUALS, ("double", "relative")) | dict(objective=("double", "with soft penalties"))
    numbers |= dict(iterations=("int", "of both methods together"), factorisations=("int", "whole or partial"))
    readers = [Reader(name, POINTER, getattr(solution, name), comment) for name, comment in arrays.items()]
    readers += [Reader(name, kind, flat[HEADER.index(name) :], comment) for name, (kind, comment) in numbers.items()]
    return Section(
        "The results of the last solve, which the next one overwrites. Before the first, they are zero. A multiplier "
        "is positive at a lower bound and negative at an upper one.",
        [*readers],
    )


def solver_interface(structure: Structure, exported: Exported) -> Interface:
    until = ("int start", "int (*expired)(void *context)", "void *context")
    sizes = structure.sizes._asdict()
    sections = [
        Section("Sizes.", [Constant(_MACROS[k][4:], value, _MEANINGS[k]) for k, value in sizes.items()]),
        Section(
            "Solve the current problem, and return a status. After a failed solve, the start is cold.",
            [*_STARTS, Function("solve", c_solve, ("int start", 0, 0), "")],
        ),
        Section(
            "The same, but after each iteration expired(context) says whether time is up, by your own clock.",
            [Function("solve_until", c_solve, until, "")],
        ),
        _results(structure.sizes, exported.solution),  # type: ignore[arg-type]
        *_setters(structure, exported),
    ]
    return Interface(_INTRODUCTION, OUTCOMES, sections)
