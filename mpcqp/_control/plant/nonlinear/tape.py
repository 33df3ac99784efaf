"""A function as a list of operations, and its machine code, which evaluates one stage in each lane."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock

from ...._jit.kernel import F64, I32, call_llvm
from ...._jit.record import Record, shape
from ...._jit.tracing import Symbol, TracedTask
from ...._jit.vector import LANES, VECTOR
from ...._jit.views import Vecs


class Tape(NamedTuple):
    """Pickles hold it as a plain tuple, so the meaning of its parts and of `OPERATIONS` must stay."""

    steps: tuple[tuple[Any, ...], ...]  # ("input", index), ("const", number), or an operation and earlier steps
    values: tuple[int, ...]  # the steps that give the result,
    slopes: tuple[int, ...]  # and the entries of its Jacobian that are not always zero
    pattern: tuple[tuple[int, int], ...]  # their rows and columns, row by row


class Call(Record):
    argument: Vecs = shape("argument")  # x, u and d
    value: Vecs = shape("value")
    slope: Vecs = shape("slope")


def _constant(number: float) -> ir.Constant:
    return ir.Constant(VECTOR, [number] * LANES)


def _arithmetic(name: str, builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    return getattr(builder, name)(*operands, flags=("contract",))


def _intrinsic(name: str, builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    return call_llvm(builder, f"llvm.{name}.v{LANES}f64", VECTOR, *operands)


def _from_libm(name: str, builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
    result = ir.Constant(VECTOR, None)
    for lane in map(I32, range(LANES)):
        own = call_llvm(builder, name, F64, *(builder.extract_element(each, lane) for each in operands))
        result = builder.insert_element(result, own, lane)
    return result


def _compare(symbol: str, builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    holds = (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)
    return builder.select(holds, _constant(1.0), _constant(0.0))


def _pick(symbol: str, builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """NaN if either is, as in numpy."""
    return builder.select(builder.or_(builder.fcmp_ordered(symbol, a, b), builder.fcmp_unordered("uno", a, a)), a, b)


def _unless_zero(builder: ir.IRBuilder, condition: ir.Value, value: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_unordered("!=", condition, _constant(0.0)), value, _constant(0.0))


def _truth(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    return _compare("!=", builder, a, _constant(0.0))


_IN_LIBM = ["tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
_IN_LIBM += ["exp", "expm1", "log", "log1p", "pow", "erf", "fmod", "remainder", "hypot"]
OPERATIONS: dict[str, Callable[..., ir.Value]] = {  # by CasADi's names
    **{name: partial(_arithmetic, f"f{name}") for name in ("add", "sub", "mul", "div", "neg")},
    **{name: partial(_intrinsic, name) for name in ("sqrt", "fabs", "floor", "ceil", "copysign")},
    **{name: partial(_from_libm, name) for name in _IN_LIBM},
    **{name: partial(_compare, symbol) for name, symbol in dict(lt="<", le="<=", eq="==", ne="!=").items()},
    **dict(fmin=partial(_pick, "<"), fmax=partial(_pick, ">"), constpow=partial(_from_libm, "pow")),
    # As intrinsics, the two of one angle can become one call.
    **{name: partial(_from_libm, f"llvm.{name}.f64") for name in ("sin", "cos")},
    "if_else_zero": _unless_zero,
    "assign": lambda builder, a: a,
    "sq": lambda builder, a: _arithmetic("fmul", builder, a, a),
    "twice": lambda builder, a: builder.fadd(a, a),
    "inv": lambda builder, a: builder.fdiv(_constant(1.0), a),
    "sign": lambda builder, a: _unless_zero(builder, a, _intrinsic("copysign", builder, _constant(1.0), a)),
    "not": lambda builder, a: _compare("==", builder, a, _constant(0.0)),
    "and": lambda builder, a, b: _unless_zero(builder, a, _truth(builder, b)),
    "or": lambda builder, a, b: _pick(">", builder, _truth(builder, a), _truth(builder, b)),
}


def _emit(tape: Tape, with_slopes: bool, call: Any, index: Symbol) -> None:
    builder, argument = index.builder, call.argument
    made: dict[int, ir.Value] = {}
    stores: dict[int, list[tuple[Any, int]]] = {}
    for target, steps in [(call.value, tape.values), (call.slope, tape.slopes * with_slopes)]:
        for i, step in enumerate(steps):
            stores.setdefault(step, []).append((target, i))
    needed = set(stores)
    for k in reversed(range(len(tape.steps))):
        if k in needed and tape.steps[k][0] in OPERATIONS:
            needed.update(tape.steps[k][1:])
    for k in sorted(needed):
        operation, *operands = tape.steps[k]
        if operation in OPERATIONS:
            made[k] = OPERATIONS[operation](builder, *(made[operand] for operand in operands))
        else:
            made[k] = argument[operands[0]].value if operation == "input" else _constant(operands[0])
        for target, i in stores.get(k, ()):
            target[i] = Symbol(builder, made[k])


@global_compiler_lock  # or two threads might each define the symbol
@cache  # LLVM never frees the code, so plants that are made again and again had better share it
def generated(record: type[Record], body: Callable[..., None], *arguments: Any) -> TracedTask:
    """The task `body(*arguments, record, index)`."""
    digest = hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]
    return TracedTask(f"mpcqp.model{body.__name__}_{digest}", record, partial(body, *arguments))


def compiled(tape: Tape, with_slopes: bool) -> TracedTask:
    """A task on a `Call`."""
    return generated(Call, _emit, tape, with_slopes)  # type: ignore[no-any-return]
