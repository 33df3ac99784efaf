"""`Vec`: the doubles of one SIMD register. LLVM splits it on hardware that holds fewer than four."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

from .kernel import F64, I32, I64, Definition, call_llvm, primitive, register

AVX512 = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
"""It has 32 registers of eight doubles, and masks. Without it, the registers hold 16 Vecs at most."""
LOG_LANES = 3 if AVX512 else 2
LANES = 1 << LOG_LANES
VECTOR = ir.VectorType(F64, LANES)
MASK = ir.VectorType(ir.IntType(1), LANES)
_BITS = ir.IntType(LANES)
LANE_NUMBERS = ir.Constant(VECTOR, [float(lane) for lane in range(LANES)])

Vec: TypeAlias = Any
"""Supports + - * / abs and comparisons, with another Vec or with a number."""
Mask: TypeAlias = Any
"""The result of comparing Vecs. Supports & | ~."""


class VecType(types.Type):
    pass


class MaskType(types.Type):
    pass


vec, mask = VecType("Vec"), MaskType("Mask")
register_model(VecType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, MASK))


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(picks)), picks))


def broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """`value` as a vector of doubles, if it is not one yet."""
    if isinstance(value.type, ir.VectorType):
        return value
    if value.type != F64:
        value = builder.sitofp(value, F64)
    single = builder.insert_element(ir.Constant(VECTOR, None), value, I32(0))
    return shuffle(builder, single, single, [0] * LANES)


def _lanewise(result: types.Type, build: Callable[..., ir.Value]) -> Definition:
    return result, lambda context, builder, args: build(builder, *(broadcast(builder, arg) for arg in args))


def _operator(key: Any, operand: types.Type, result: types.Type, build: Callable[..., ir.Value]) -> None:
    def define(*args: types.Type) -> Definition:
        fits = operand in args and all(arg == operand or isinstance(arg, types.Number) for arg in args)
        return _lanewise(result, build) if fits else None

    kind = type(operand)
    register(key, define, (kind,), (kind, kind), (kind, types.Number), (types.Number, kind))


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    # `contract` allows fused multiply-add and, unlike fastmath, keeps NaN and infinity.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)


def absolute(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return call_llvm(builder, f"llvm.fabs.v{LANES}f64", VECTOR, value)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    for _key in (_name, "i" + _name):
        _operator(getattr(operator, _key), vec, vec, _arithmetic(_instruction))
for _name, _symbol in dict(lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!=").items():
    _operator(getattr(operator, _name), vec, mask, _comparison(_symbol))
_operator(operator.neg, vec, vec, lambda builder, a: builder.fneg(a))
_operator(abs, vec, vec, absolute)
_operator(operator.and_, mask, mask, lambda builder, a, b: builder.and_(a, b))
_operator(operator.or_, mask, mask, lambda builder, a, b: builder.or_(a, b))
_operator(operator.invert, mask, mask, lambda builder, a: builder.xor(a, ir.Constant(MASK, [1] * LANES)))


def _pick(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _fold(combine: Callable[..., ir.Value]) -> Definition:
    def build(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        for half in (LANES >> k for k in range(1, LOG_LANES + 1)):
            low, high = list(range(half)), list(range(half, 2 * half))
            value = combine(builder, shuffle(builder, value, value, low), shuffle(builder, value, value, high))
        return builder.extract_element(value, I32(0))

    return _lanewise(types.float64, build)


@primitive
def splat(value: types.Type) -> Definition:
    """The same number in every lane."""
    return _lanewise(vec, lambda builder, value: value)


@primitive
def lane_numbers() -> Definition:
    """0, 1, 2, ..."""
    return _lanewise(vec, lambda builder: LANE_NUMBERS)


@primitive
def where(condition: types.Type, a: types.Type, b: types.Type) -> Definition:
    return _lanewise(vec, lambda builder, *args: builder.select(*args))


@primitive
def maximum(a: types.Type, b: types.Type) -> Definition:
    """The larger in each lane; `b` if either is NaN."""
    return _lanewise(vec, _pick(">"))


@primitive
def minimum(a: types.Type, b: types.Type) -> Definition:
    """The smaller in each lane; `b` if either is NaN."""
    return _lanewise(vec, _pick("<"))


@primitive
def sqrt(value: types.Type) -> Definition:
    return _lanewise(vec, lambda builder, value: call_llvm(builder, f"llvm.sqrt.v{LANES}f64", VECTOR, value))


@primitive
def lane_of(value: types.Type, lane: types.Type) -> Definition:
    return types.float64, lambda context, builder, args: builder.extract_element(*args)


@primitive
def lane_sum(value: types.Type) -> Definition:
    return _fold(_arithmetic("fadd"))


@primitive
def lane_max(value: types.Type) -> Definition:
    return _fold(_pick(">"))


@primitive
def any_lane(condition: types.Type) -> Definition:
    return _lanewise(types.boolean, lambda builder, m: builder.icmp_unsigned("!=", builder.bitcast(m, _BITS), _BITS(0)))


@primitive
def count_lanes(condition: types.Type) -> Definition:
    def build(builder: ir.IRBuilder, condition: ir.Value) -> ir.Value:
        return call_llvm(builder, "llvm.ctpop.i64", I64, builder.zext(builder.bitcast(condition, _BITS), I64))

    return _lanewise(types.int64, build)
