"""What the layers of all frameworks share: a batch of problems, forwards and backwards, on numpy arrays."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from ..._methods.codes import DEGENERATE, INACCURATE, SOLVED
from ..._problem.arrays import is_finite, real_array
from ..._problem.fields import FIELDS
from ..._problem.keywords import refuse_unknown
from ..._problem.problem import Problem
from ..derivatives.degenerate import Neighbourhood
from ..derivatives.forms import Shape, form_of, in_full
from ..derivatives.gradient import DOUBTFUL
from ..derivatives.terms import Sensitivity
from ..flat import rows_of
from ..settings import check_problem, check_settings
from ..solution import Status
from ..threads import numba_threads
from .rounded_weights import Precision, made_convex
from .runner import BatchRunner

OnFailure = Literal["raise", "warn"]
Given = tuple[tuple[str, Shape], ...]
"""Fields, each with the shape that it has in one problem."""
Precisions = Sequence[Precision]
_Fields = dict[str, np.ndarray]  # by [problem, stage], with either axis of length 1 if nothing differs along it
_MOST_NAMED = 10


def _by_problem(array: np.ndarray, batch: Shape, axes: int) -> np.ndarray:
    """With one axis in place of the leading ones, which broadcast to `batch`. The array has `axes` of its own."""
    own = array.shape[array.ndim - axes :]
    if math.prod(array.shape[: array.ndim - axes]) == 1:
        return array.reshape(1, *own)
    return np.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)


def _name(index: int, batch: Shape) -> str:
    place = tuple(int(i) for i in np.unravel_index(index, batch))
    return f"problem {place if len(place) > 1 else place[0]} of the batch" if batch else "the problem"


def _listed(indices: np.ndarray, phrases: Any) -> str:
    more = len(indices) - _MOST_NAMED
    return ", ".join(map(phrases, indices[:_MOST_NAMED])) + (f", and {more} more" if more > 0 else "")


class LayerCore:
    """It keeps nothing of a pass, so passes can come in any order and from any thread.

    In both passes, an array has the shape in `given` after any leading axes, which broadcast to those of the batch.
    """

    def __init__(self, problem: Problem, on_failure: OnFailure, settings: Mapping[str, Any]) -> None:
        self.problem, self.on_failure, self.settings = problem, on_failure, check_settings(settings)
        check_problem(problem, self.settings)
        if on_failure not in ("raise", "warn"):
            raise ValueError(f"on_failure must be 'raise' or 'warn', but got {on_failure!r}")
        if self.settings.is_watched:
            raise ValueError("a layer stays in compiled code, so it takes no verbose or time_limit: use max_iter")
        self._sizes, self._runner = problem._structure.sizes, BatchRunner(problem, self.settings)
        self.x_shape, self.u_shape = (problem.horizon + 1, problem.nx), (problem.horizon, problem.nu)
        self.tape_size = self._runner.flat_size
        """The doubles that the backward pass needs of each problem: its flat solution."""

    def arguments(self) -> tuple[Any, ...]:
        """What a layer's pickle holds of it."""
        return self.problem, self.on_failure, vars(self.settings)

    def __str__(self) -> str:
        policy = ["on_failure='warn'"] * (self.on_failure == "warn")
        return ", ".join([self.problem._summary(), *self.settings.chosen(), *policy])

    def match(self, shapes: Mapping[str, Shape]) -> tuple[Given, Shape]:
        """The shape that each field has in one problem, and that of the batch: () or (count,)."""
        refuse_unknown(shapes, FIELDS, "field")
        given, counts = [], {}
        for name, shape in shapes.items():
            own = self.problem._given_shapes().get(name)
            is_left_out = own is None or (shape != own and form_of(self._sizes, name, own).is_placeholder)
            own = self._sizes.of(name) if own is None or is_left_out else own
            if shape != own:
                if shape[1:] != own or not shape:
                    origin = "that of one stage" if is_left_out else "as it was given to the problem"
                    raise ValueError(
                        f"{name} must have shape {own}, {origin}, or one more leading axis for a batch, "
                        f"but has shape {shape}"
                    )
                counts[name] = shape[0]
            given.append((name, own))
        if len({*counts.values()} - {1}) > 1:
            found = " and ".join(f"{name} has {count}" for name, count in counts.items())
            raise ValueError(f"the fields of a batch must hold the same number of problems, but {found}")
        return tuple(given), np.broadcast_shapes(*((count,) for count in counts.values()))

    def forward(
        self, given: Given, arrays: Sequence[np.ndarray], precisions: Precisions = ()
    ) -> tuple[np.ndarray, ...]:
        """x, u and the tape."""
        batch, fields = self._in_full(given, arrays, precisions)
        tape = np.empty((math.prod(batch), self.tape_size))
        self._run(fields, tape)
        if (outcomes := tape[:, 0].astype(int)).any():
            for index in np.flatnonzero(outcomes < 0):
                self._problem_at(fields, batch, index)  # it raises, in words
            statuses, indices = list(Status), np.flatnonzero(outcomes)
            failed = _listed(indices, lambda i: f"{_name(i, batch)} ended as {statuses[outcomes[i]]!r}")
            if self.on_failure == "raise":
                raise RuntimeError(f"{failed}. With on_failure='warn', such a problem gets a zero gradient instead")
            warnings.warn(f"{failed}: the gradient there is zero", RuntimeWarning, stacklevel=2)
        tape = tape.reshape(*batch, self.tape_size)
        return rows_of(tape, self._sizes, "x").copy(), rows_of(tape, self._sizes, "u")[..., :-1, :].copy(), tape

    def backward(
        self,
        given: Given,
        wanted: Given,
        arrays: Sequence[np.ndarray],
        tape: np.ndarray,
        x: np.ndarray,
        u: np.ndarray,
        precisions: Precisions = (),
    ) -> list[np.ndarray]:
        """Each problem's own gradient in the fields `wanted`, from the loss's in x and u.

        What is not finite passes through, as in any other layer: loss scaling counts on that to notice an overflow.
        """
        batch, fields = self._in_full(given, arrays, precisions, tape.shape[:-1], x.shape[:-2], u.shape[:-2])
        sizes, count = self._sizes, math.prod(batch)
        tape = np.require(np.broadcast_to(_by_problem(tape, batch, 1), (count, self.tape_size)), None, ["C", "A"])
        losses, is_solved = np.zeros(tape.shape), tape[:, 0] == SOLVED
        rows_of(losses, sizes, "x")[:], rows_of(losses, sizes, "u")[:, :-1] = (_by_problem(v, batch, 2) for v in (x, u))
        is_spoilt = is_solved & (not (is_finite(x) and is_finite(u)) and ~np.isfinite(losses).all(1))
        losses[is_spoilt | ~is_solved] = 0.0
        self._run(fields, tape, adjoints := losses.copy())
        follows, forms = self.problem._QN_follows_Q and "QN" not in fields, [form_of(sizes, *own) for own in wanted]
        sensitivity = Sensitivity(sizes, partial(self._field, fields), follows, tape, adjoints)
        gradients, is_doubtful = [sensitivity.gradient(form) for form in forms], adjoints[:, 0] == INACCURATE
        for i in np.flatnonzero((adjoints[:, 0] >= DEGENERATE) & losses.any(1)):
            nearby = Neighbourhood(self._problem_at(fields, batch, i), self.settings, tape[i], losses[i : i + 1])
            for form, gradient in zip(forms, gradients, strict=True):
                found = nearby.gradient(form, gradient[i])
                gradient[i], is_doubtful[i] = (gradient[i], True) if found is None else (found[0], is_doubtful[i])
        if is_doubtful.any():
            doubtful = _listed(np.flatnonzero(is_doubtful), lambda i: _name(i, batch))
            warnings.warn(f"the derivative of {doubtful} {DOUBTFUL}", RuntimeWarning, stacklevel=2)
        for gradient in gradients:
            gradient[is_spoilt] = np.nan
        return [gradient.reshape(batch + gradient.shape[1:]) for gradient in gradients]

    def _run(self, fields: _Fields, *flats: np.ndarray) -> None:
        self._runner.run([self.problem], fields, self.settings.threads or numba_threads.available(), *flats)

    def _field(self, fields: _Fields, name: str) -> np.ndarray:
        return fields[name] if name in fields else in_full(self.problem, name)[None]

    def _in_full(
        self, given: Given, arrays: Sequence[np.ndarray], precisions: Precisions, *batches: Shape
    ) -> tuple[Shape, _Fields]:
        """Also returns the shape of the batch."""
        leading = (array.shape[: array.ndim - len(shape)] for (_, shape), array in zip(given, arrays, strict=True))
        batch, fields = np.broadcast_shapes(*batches, *leading), {}
        for (name, shape), array in zip(given, arrays, strict=True):
            form = form_of(self._sizes, name, shape)
            if form.is_placeholder and array.any():
                self.problem.replace(**{name: np.ones(shape)})  # type: ignore[misc]  # it raises, in words
            with np.errstate(invalid="ignore"):
                full = form.expand(_by_problem(array, batch, len(shape)))
                # Optimisers and finite differences move single entries. The type stays, as the rules read it.
                full = 0.5 * full + 0.5 * full.swapaxes(-1, -2) if FIELDS[name].kind == "weight" else full
            fields[name] = real_array(name, full)
        return batch, fields | made_convex(partial(self._field, fields), dict(zip(fields, precisions, strict=False)))

    def _problem_at(self, fields: _Fields, batch: Shape, index: Any) -> Problem:
        own = {name: array[index % len(array)] for name, array in fields.items()}
        try:
            problem = self.problem.replace(**{name: full if len(full) > 1 else full[0] for name, full in own.items()})  # type: ignore[misc]
            check_problem(problem, self.settings)
        except ValueError as error:
            raise ValueError(f"{_name(index, batch)}: {error}" if batch else str(error)) from None
        return problem
