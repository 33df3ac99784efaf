"""From a Python function or a `casadi.Function` to a tape of it and of its Jacobian."""

from typing import Any

import numpy as np

from .tape import OPERATIONS, Tape

try:
    import casadi as ca
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("NonlinearPlant needs CasADi: pip install casadi", name=error.name) from error

from .symbols import UntraceableError, expression_of, numbers_of, traced_constructors

_NAMES = {value: name[3:].lower() for name, value in vars(ca).items() if name.startswith("OP_")}


def expression_for(name: str, function: Any, arguments: list[Any]) -> Any:
    call, sizes = f"{name}({', '.join('xud'[: len(arguments)])})", [each.numel() for each in arguments]
    if isinstance(function, ca.Function):
        own = [function.numel_in(i) for i in range(function.n_in())]
        if own != sizes or function.n_out() != 1:
            raise ValueError(
                f"{call} must take {sizes} entries and have one result, but takes {own} and has {function.n_out()}"
            )
        return ca.vec(function(*arguments))
    if not callable(function):
        raise ValueError(f"{name} must be a function {call}, but got {function!r:.60}")
    try:
        with traced_constructors():
            result = function(*(numbers_of(each, (each.numel(),)) for each in arguments))
        return ca.SX(ca.vertcat(*map(expression_of, np.asarray(result, object).ravel())))
    except Exception as error:
        cause = next((each for each in (error, error.__cause__) if isinstance(each, UntraceableError)), None)
        advice = (
            f"{type(error).__name__}: {error}. It gets vectors of {sizes} entries, may use np. functions on them "
            "and on lists that are wrapped in np.array, and must return one vector or list"
        )
        raise ValueError(f"{call} cannot be traced: {cause or advice}") from error


def _tape_of(name: str, function: Any, pattern: list[tuple[int, int]]) -> Tape:
    starts = np.cumsum([0, *(function.nnz_in(i) for i in range(function.n_in()))]).tolist()
    steps: list[tuple[Any, ...]] = []
    in_register: dict[int, int] = {}
    results: list[dict[int, int]] = [{}, {}]
    for k in range(function.n_instructions()):
        operation, operands, target = (
            _NAMES[function.instruction_id(k)],
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if operation == "output":
            results[target[0]][target[1]] = in_register[operands[0]]
            continue
        if operation == "input":
            steps.append((operation, starts[operands[0]] + operands[1]))
        elif operation == "const":
            steps.append((operation, function.instruction_constant(k)))
        elif operation in OPERATIONS:
            steps.append((operation, *(in_register[operand] for operand in operands)))
        else:
            raise ValueError(f"{name} uses CasADi's operation {operation!r}, which cannot be compiled")
        in_register[target[0]] = len(steps) - 1
    values, slopes = (tuple(places[i] for i in range(len(places))) for places in results)
    return Tape(tuple(steps), values, slopes, tuple(pattern))


def trace(name: str, function: Any, sizes: list[int]) -> Tape:
    """Of `function(x, u)` or `function(x, u, d)`. The Jacobian is in x and u."""
    arguments = [ca.SX.sym("xud"[i], size) for i, size in enumerate(sizes)]
    value = ca.densify(expression_for(name, function, arguments))
    by_rows = ca.jacobian(value, ca.vertcat(*arguments[:2])).T
    columns, rows = by_rows.sparsity().get_triplet()
    traced = ca.Function("traced", arguments, [value, by_rows], dict(cse=True))
    return _tape_of(name, traced, list(zip(rows, columns, strict=True)))
