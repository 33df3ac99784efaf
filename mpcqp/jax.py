"""MPC as a function that JAX can compile, differentiate and map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ._problem.arrays import real_array
from ._problem.hints import FieldKeywords
from ._problem.problem import Problem
from ._solver.batch.layer import Given, LayerCore, OnFailure, Precisions
from ._solver.derivatives.forms import Shape
from ._solver.settings import SettingsKeywords

try:
    import jax
    import jax.numpy as jnp
    from jax.custom_derivatives import SymbolicZero
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("mpcqp.jax needs JAX: pip install jax", name=error.name) from error

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Layer"]

_WORD = np.uint32  # the tape travels as pairs of these, because JAX may have no doubles
_Results = tuple[tuple[Shape, Any], ...]  # the shape and type of each


def _call(function: Callable[..., Any], results: _Results, *arrays: Any) -> list[np.ndarray]:
    # numpy itself cannot compute with bfloat16.
    answers = function(*(np.asarray(array, np.float32 if array.dtype.itemsize < 4 else None) for array in arrays))
    with np.errstate(over="ignore"):  # what is too large for its type becomes infinite, as elsewhere in JAX
        return [answer.astype(dtype, copy=False) for answer, (_, dtype) in zip(answers, results, strict=True)]


def _call_back(*arrays: Any, function: Callable[..., Any], results: _Results) -> Any:
    return jax.pure_callback(partial(_call, function, results), [jax.ShapeDtypeStruct(*r) for r in results], *arrays)


def _mapped(arrays: Sequence[Any], axes: Sequence[int | None], function: Callable[..., Any], results: _Results) -> Any:
    """`vmap` gives each array one more leading axis, of length 1 if it is not mapped."""
    moved = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arrays, axes, strict=True)]
    count = np.broadcast_shapes(*(array.shape[:1] for array in moved))
    results = tuple((count + shape, dtype) for shape, dtype in results)
    return _ON_HOST.bind(*moved, function=function, results=results), [0] * len(results)


# Calls a function of numpy arrays. Only compiled code gets a callback, since JAX compiles each new one and keeps it.
_ON_HOST = Primitive("mpcqp_layer")
_ON_HOST.multiple_results = True
_ON_HOST.def_impl(lambda *arrays, function, results: list(map(jnp.asarray, _call(function, results, *arrays))))
_ON_HOST.def_abstract_eval(lambda *_, function, results: [jax.core.ShapedArray(*result) for result in results])
batching.primitive_batchers[_ON_HOST] = _mapped
mlir.register_lowering(_ON_HOST, mlir.lower_fun(_call_back))


def _precisions(arrays: Sequence[Any]) -> Precisions:
    return [(float(numbers.eps), float(numbers.tiny)) for numbers in (jnp.finfo(array.dtype) for array in arrays)]


def _forward(core: LayerCore, given: Given, batch: Shape, dtype: Any, arrays: Sequence[Any]) -> Any:
    precisions = _precisions(arrays)

    def solve(*values: np.ndarray) -> tuple[np.ndarray, ...]:
        x, u, tape = core.forward(given, values, precisions)
        return x, u, tape.view(_WORD)

    results = (batch + core.x_shape, dtype), (batch + core.u_shape, dtype), ((*batch, 2 * core.tape_size), _WORD)
    return _ON_HOST.bind(*arrays, function=solve, results=results)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2, 3))
def _solve(core: LayerCore, given: Given, batch: Shape, dtype: Any, *arrays: Any) -> tuple[jax.Array, jax.Array]:
    """The arrays all have as many leading axes as the batch."""
    x, u, _ = _forward(core, given, batch, dtype, arrays)
    return x, u


def _solve_and_keep(core: LayerCore, given: Given, batch: Shape, dtype: Any, *primals: Any) -> tuple[Any, Any]:
    arrays = [primal.value for primal in primals]
    x, u, tape = _forward(core, given, batch, dtype, arrays)
    # Keys are part of a tree's structure, so they reach the backward pass as plain numbers.
    return (x, u), (tape, arrays, {i: None for i, primal in enumerate(primals) if primal.perturbed})


def _backward(core: LayerCore, given: Given, batch: Shape, dtype: Any, kept: Any, losses: Any) -> tuple[Any, ...]:
    tape, arrays, perturbed = kept
    wanted, precisions = tuple(given[i] for i in perturbed), _precisions(arrays)

    def differentiate(tape: np.ndarray, x: np.ndarray, u: np.ndarray, *values: np.ndarray) -> list[np.ndarray]:
        return core.backward(given, wanted, values, np.ascontiguousarray(tape).view(np.float64), x, u, precisions)

    losses = [jnp.zeros(loss.shape, dtype) if isinstance(loss, SymbolicZero) else loss for loss in losses]
    results = tuple((batch + given[i][1], arrays[i].dtype) for i in perturbed)
    found = _ON_HOST.bind(tape, *losses, *arrays, function=differentiate, results=results)
    parts = dict(zip(perturbed, found, strict=True))
    for i, part in parts.items():
        if part.shape != arrays[i].shape:
            parts[i] = part.sum(0, keepdims=True)
    return tuple(parts.get(i) for i in range(len(arrays)))


_solve.defvjp(_solve_and_keep, _backward, symbolic_zeros=True)


def _as_floats(name: str, value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | float):
        is_traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        value = value if is_traced else real_array(name, value)
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but is complex")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


class Layer:
    """Solves `problem` with other values in some fields. It works under `jit`, `grad` and `vmap`.

    A problem that is not solved raises RuntimeError, which names its index. With `on_failure="warn"` it
    gives a RuntimeWarning, the solver's last iterate and a zero gradient. The settings are those of `Solver`.
    """

    def __init__(self, problem: Problem, *, on_failure: OnFailure = "raise", **settings: Unpack[SettingsKeywords]):
        self._core = LayerCore(problem, on_failure, settings)

    def __call__(self, **fields: Unpack[FieldKeywords]) -> tuple[jax.Array, jax.Array]:
        """x and u. A field has the shape in which the problem was given it, or one more leading axis for a batch.

        The results have the type of the arrays. The solves run on the CPU, in doubles.
        """
        passed: dict[str, Any] = {name: value for name, value in fields.items() if value is not None}
        arrays = {name: _as_floats(name, value) for name, value in passed.items()}
        given, batch = self._core.match({name: array.shape for name, array in arrays.items()})
        dtype = jnp.result_type(float, *(arrays[name] for name, value in passed.items() if hasattr(value, "dtype")))
        aligned = [
            arrays[name][None] if arrays[name].ndim < len(batch) + len(shape) else arrays[name] for name, shape in given
        ]
        return _solve(self._core, given, batch, dtype, *aligned)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict(_core=self._core.arguments())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _core=LayerCore(*state["_core"]))

    def __repr__(self) -> str:
        return f"<Layer: {self._core}>"
