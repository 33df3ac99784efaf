"""MPC as a layer of a PyTorch model."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ._problem.arrays import real_array
from ._problem.hints import FieldKeywords
from ._problem.problem import Problem
from ._solver.batch.layer import Given, LayerCore, OnFailure, Precisions
from ._solver.settings import SettingsKeywords

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("mpcqp.torch needs PyTorch: pip install torch", name=error.name) from error

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Layer"]


def _array(tensor: torch.Tensor) -> np.ndarray:
    is_half = tensor.is_floating_point() and tensor.element_size() < 4  # numpy has no bfloat16
    return (tensor.float() if is_half else tensor).numpy(force=True)


def _precision(tensor: torch.Tensor) -> tuple[float, float]:
    """Under autocast, a single may have been computed from halves, as in L @ L.T + 1e-6 * eye."""
    is_cast = tensor.dtype == torch.float32 and torch.is_autocast_enabled(tensor.device.type)
    numbers = torch.finfo(torch.get_autocast_dtype(tensor.device.type) if is_cast else tensor.dtype)
    return numbers.eps, numbers.tiny


class _Pass(torch.autograd.Function):
    """Its arguments are some Python objects, and then tensors that all have the same number of leading axes."""

    @classmethod
    def vmap(cls, _: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
        moved = [
            (value[None] if axis is None else value.movedim(axis, 0)) if torch.is_tensor(value) else value
            for value, axis in zip(arguments, axes, strict=True)
        ]
        results = cls.apply(*moved)
        return results, (0,) * len(results)


class _Backward(_Pass):
    @staticmethod
    def forward(core: LayerCore, given: Given, precisions: Precisions, wanted: Given, *tensors: torch.Tensor) -> Any:
        tape, x, u, *arrays = map(_array, tensors)
        return tuple(map(torch.from_numpy, core.backward(given, wanted, arrays, tape, x, u, precisions)))

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> Any:
        raise RuntimeError("an mpcqp layer has first derivatives only")


class _Forward(_Pass):
    @staticmethod
    def forward(core: LayerCore, given: Given, precisions: Precisions, *tensors: torch.Tensor) -> Any:
        return tuple(map(torch.from_numpy, core.forward(given, [*map(_array, tensors)], precisions)))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], outputs: tuple[torch.Tensor, ...]) -> None:
        context.core, context.given, context.precisions, *tensors = inputs
        context.mark_non_differentiable(outputs[2])
        context.set_materialize_grads(False)  # zeros as large as the tape would wake torch's threads, which then spin
        context.save_for_backward(outputs[2], *tensors)

    @staticmethod
    def backward(context: Any, x: Any, u: Any, _: Any) -> tuple[torch.Tensor | None, ...]:
        (tape, *tensors), needed = context.saved_tensors, context.needs_input_grad[3:]
        wanted = tuple(field for field, is_needed in zip(context.given, needed, strict=True) if is_needed)
        shared = (1,) * (tape.ndim - 1)
        x = tape.new_zeros(shared + context.core.x_shape) if x is None else x
        u = tape.new_zeros(shared + context.core.u_shape) if u is None else u
        parts = iter(_Backward.apply(context.core, context.given, context.precisions, wanted, tape, x, u, *tensors))
        gradients = [
            next(parts).sum_to_size(tensor.shape).to(tensor) if is_needed else None
            for tensor, is_needed in zip(tensors, needed, strict=True)
        ]
        return None, None, None, *gradients


class Layer(torch.nn.Module):
    """Solves `problem` with other values in some fields, and carries gradients back to them.

    A problem that is not solved raises RuntimeError, which names its index. With `on_failure="warn"` it
    gives a RuntimeWarning, the solver's last iterate and a zero gradient. The settings are those of `Solver`.
    """

    def __init__(self, problem: Problem, *, on_failure: OnFailure = "raise", **settings: Unpack[SettingsKeywords]):
        super().__init__()
        self._core = LayerCore(problem, on_failure, settings)

    def forward(self, **fields: Unpack[FieldKeywords]) -> tuple[torch.Tensor, torch.Tensor]:
        """x and u. A field has the shape in which the problem was given it, or one more leading axis for a batch.

        The results have the type and the device of the tensors. The solves run on the CPU, in doubles.
        """
        # As a decorator, this would import torch's compiler for everyone, which takes seconds.
        solve = torch.compiler.disable(self._solve) if torch.compiler.is_compiling() else self._solve
        return solve({**fields})

    def _solve(self, fields: dict[str, Any]) -> tuple[torch.Tensor, torch.Tensor]:
        tensors, typed = {}, []
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and value.dtype in (np.float32, np.float64):
                value = torch.from_numpy(np.array(value, order="C"))
            if torch.is_tensor(value) and value.is_floating_point():
                tensors[name] = value
                typed.append(value)
            elif value is not None:
                tensors[name] = torch.tensor(real_array(name, value.cpu() if torch.is_tensor(value) else value).copy())
        given, batch = self._core.match({name: tuple(tensor.shape) for name, tensor in tensors.items()})
        aligned = [
            tensors[name][None] if tensors[name].ndim < len(batch) + len(shape) else tensors[name]
            for name, shape in given
        ]
        x, u, _ = _Forward.apply(self._core, given, tuple(map(_precision, aligned)), *aligned)
        if not typed:
            return x, u
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in typed))
        return x.to(typed[0].device, dtype), u.to(typed[0].device, dtype)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict(_core=self._core.arguments())  # type: ignore[no-any-return]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | dict(_core=LayerCore(*state["_core"])))

    def extra_repr(self) -> str:
        return str(self._core)
