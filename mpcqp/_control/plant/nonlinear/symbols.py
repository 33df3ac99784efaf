"""Numbers and arrays that record what numpy does to them, as CasADi expressions.

CasADi's own scalars cannot be handed out: they turn arrays into columns, and `float` of one is a silent NaN.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, NoReturn

import casadi as ca
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

_array, _asarray = np.array, np.asarray


class UntraceableError(Exception):
    """It is of no class that numpy or a model would catch."""


def _root(square: Any) -> Any:
    """With a slope of zero at zero. That is right for |v|·v at rest, where the chain rule would give NaN."""
    return ca.if_else(square == 0, 0, ca.sqrt(ca.if_else(square == 0, 1, square)))


def _power(base: Any, exponent: Any) -> Any:
    return _root(base) if isinstance(exponent, float) and exponent == 0.5 else base**exponent


_OPERATORS = dict(add="add", subtract="sub", multiply="mul", divide="truediv", power="pow", remainder="mod")
_OPERATORS |= dict(floor_divide="floordiv", bitwise_and="and", bitwise_or="or")
_COMPARISONS = dict(less="lt", less_equal="le", greater="gt", greater_equal="ge", equal="eq", not_equal="ne")
_SAME_NAME = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log10", "log1p", "sign", "floor"]
_SAME_NAME += ["ceil", "fabs", "fmod", "fmin", "fmax", "copysign", "erf"]
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, own) for name, own in (_OPERATORS | _COMPARISONS).items() if own not in ("and", "or")},
    **{name: getattr(ca, name) for name in _SAME_NAME},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    **dict(power=_power, float_power=_power, sqrt=_root, negative=operator.neg, absolute=ca.fabs),
    **dict(minimum=ca.fmin, maximum=ca.fmax, where=ca.if_else),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "hypot": lambda a, b: _root(a * a + b * b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
}


def expression_of(value: Any) -> Any:
    return value.expression if isinstance(value, Number) else float(value)


def _apply(name: str, first: Any, *others: Any) -> Number:
    return Number(_UFUNCS[name](ca.SX(expression_of(first)), *map(expression_of, others)))


def _plain(value: Any) -> Any:
    """With ordinary arrays of objects in place of traced ones, so that numpy's own code runs on them."""
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return _asarray(value, object) if isinstance(value, Number | Array) else value


def _traced(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_traced, value))
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fO"):
        return value
    for index, item in np.ndenumerate(value):
        if isinstance(item, np.ndarray):  # numpy does not unpack what `_plain` has made of a number in a list
            value[index] = item.item()
    return value.astype(object, copy=False).view(Array) if value.ndim else value.item()


def _each(name: str, *arrays: Any) -> Any:
    return _traced(np.frompyfunc(partial(_apply, name), len(arrays), 1)(*(_asarray(a, object) for a in arrays)))


def _matrix(array: Any) -> Any:
    array = _asarray(array, object)
    return ca.SX(ca.blockcat([list(map(expression_of, row)) for row in array.reshape(len(array), -1)]))


def numbers_of(matrix: Any, shape: tuple[int, ...]) -> Any:
    entries = [Number(entry) for entry in ca.vertsplit(ca.vec(ca.densify(matrix).T))] if matrix.numel() else []
    return _traced(_array(entries, object).reshape(shape))


def _solve(matrix: Any, right: Any) -> Any:
    return numbers_of(ca.solve(ca.sparsify(_matrix(matrix)), _matrix(right)), np.shape(right))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord is None or ord == "fro":
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if axis is None and np.ndim(x) > 1:
        raise UntraceableError("of the norms of a matrix, only np.linalg.norm's default can be traced")
    if ord == np.inf:
        return np.max(abs(x), axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        a = a if bound is None else _each(name, a, bound)
    return a


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    xp, fp = _asarray(xp, float), _asarray(fp, object)
    value = fp[0] + 0 * x
    for left, right, start, end in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        value = _each("where", x >= left, start + (end - start) / (right - left) * (x - left), value)
    return _each("where", x >= xp[-1], fp[-1], value)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_each, "where"),
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.det: lambda matrix: Number(ca.det(_matrix(matrix))),
    np.linalg.norm: _norm,
}
_REDUCTIONS = {np.max: "max", np.amax: "max", np.min: "min", np.amin: "min", np.any: "any", np.all: "all"}


class _Recording:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        name, arrays = ufunc.__name__, [_asarray(each, object) for each in inputs]
        if name != "matmul" and name not in _UFUNCS:
            raise UntraceableError(f"np.{name} cannot be traced: write it with the usual functions, or with np.where")
        own = ufunc if name == "matmul" else np.frompyfunc(partial(_apply, name), ufunc.nin, 1, identity=ufunc.identity)
        result = _traced(getattr(own, method)(*arrays, **options | dict(dtype=None)))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        if function in _REDUCTIONS:  # they end in a ufunc, which must see that the array is traced
            return getattr(_asarray(args[0], object).view(Array), _REDUCTIONS[function])(*args[1:], **options)
        return _traced(function(*_plain(args), **{name: _plain(value) for name, value in options.items()}))


class Array(_Recording, np.ndarray):
    """Of objects, which are `Number`s or floats."""

    __array_priority__ = 1.0  # so that `matrix.dot(x)` is one too

    def astype(self, *_: Any, **__: Any) -> Any:
        return self.copy()


class Number(_Recording):
    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "Python's if, and, or, max and min need a value, and a traced variable has none: "
            "write np.where(condition, a, b), np.maximum, np.minimum or np.clip, and put np.array around lists"
        )

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "a traced variable cannot become a plain number: write np.sin for math.sin and so on, leave out float(), "
            "and make an array that you fill in or add to with np.zeros(n, like=x), or np.array([...], like=x)"
        )

    __int__ = __index__ = __float__

    def __round__(self, _: Any = None) -> NoReturn:
        self.__float__()

    def item(self) -> Number:
        return self


def _operator(name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        operands = operands[::-1] if is_reflected else operands
        return (_apply if all(isinstance(each, Number | float | int) for each in operands) else _each)(name, *operands)

    return method


for _name in _UFUNCS:  # numpy calls these on the items of an ordinary array
    setattr(Number, _name, _operator(_name))
for _name, _own in (
    _OPERATORS | _COMPARISONS | dict(negative="neg", positive="pos", absolute="abs", invert="invert")
).items():
    setattr(Number, f"__{_own}__", _operator(_name))
for _name, _own in _OPERATORS.items():
    setattr(Number, f"__r{_own}__", _operator(_name, is_reflected=True))


def _has_numbers(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return isinstance(value, Array) or (value.dtype == object and any(map(_has_numbers, value.flat)))
    return isinstance(value, Number) or (isinstance(value, list | tuple) and any(map(_has_numbers, value)))


def _tracing(make: Any) -> Any:
    @wraps(make)
    def constructor(*args: Any, **options: Any) -> Any:
        if not (args and _has_numbers(args[0])):
            return make(*args, **options)
        return make(args[0], **options | dict(dtype=object)).view(Array)

    return constructor


@contextmanager
def traced_constructors() -> Iterator[None]:
    """numpy has no hook for `np.array([[a, b], [b, c]])`, whose result `np.linalg.solve` must be able to take.

    So its two constructors are wrapped while a model runs. For anything but traced numbers they stay the same.
    """
    with global_compiler_lock:  # numba knows them by identity
        before = np.array, np.asarray
        np.array, np.asarray = _tracing(_array), _tracing(_asarray)
        try:
            yield
        finally:
            np.array, np.asarray = before
