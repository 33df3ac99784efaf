"""What the layers of all frameworks share: a batch of problems, forwards and backwards, on numpy arrays."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NoReturn

import numpy as np

from ..._jit.record import address_of, ints
from ..._methods.codes import SOLVED
from ..._methods.entry import submit
from ..._methods.requests import saved_set_size
from ..._problem.arrays import is_finite, real_array
from ..._problem.fields import FIELDS
from ..._problem.keywords import refuse_unknown
from ..._problem.problem import Problem
from ..._problem.rules import rules_of
from ..derivatives.forms import form_of
from ..derivatives.gradient import ROUGH
from ..derivatives.loss import places_of
from ..derivatives.terms import Given, recipe_for, split
from ..memory.workspace import Workspace
from ..settings import Settings, check_settings, forbidden_bounds
from ..solution import Status
from ..solver import check_problem
from ..threads import numba_threads, plain_threads
from .passes import INVALID, BatchFrame, BatchPass, run_pass

OnFailure = Literal["raise", "warn"]
Shape = tuple[int, ...]
Precisions = Sequence[tuple[float, float]]
"""For each field, the epsilon and the least normal number of the type in which it was computed. Empty for doubles."""

_TYPICAL_ITERATIONS = 8  # of a cold solve, in the cost model's terms; an adjoint is about two
_SLICE_SECONDS = 0.05  # compiled code returns about this often, so that Ctrl-C is noticed
_SECONDS_PER_THREAD = 1e-4  # waking one takes about half of this
_MOST_NAMED = 10
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)  # the rules themselves allow for rounding up to this
_NOTHING = np.zeros((0, 0))


def _rows(array: np.ndarray, batch: Shape, axes: int) -> np.ndarray:
    """Doubles, with a row for each problem. `array` has `axes` of its own after those that broadcast to `batch`."""
    own = array.shape[array.ndim - axes :]
    count, size = math.prod(batch), math.prod(own)
    if array.size == size and count > 1:
        return np.broadcast_to(np.require(array, np.float64, ["C", "A"]).reshape(size), (count, size))
    if array.shape != batch + own:
        array = np.broadcast_to(array, batch + own)
    return np.require(array, np.float64, ["C", "A"]).reshape(count, size)


def _name(index: int, batch: Shape) -> str:
    place = tuple(int(i) for i in np.unravel_index(index, batch))
    return f"problem {place if len(place) > 1 else place[0]} of the batch" if batch else "the problem"


def _listed(indices: np.ndarray, phrases: Any) -> str:
    more = len(indices) - _MOST_NAMED
    return ", ".join(map(phrases, indices[:_MOST_NAMED])) + (f", and {more} more" if more > 0 else "")


def _lift(weight: np.ndarray, epsilon: float, tiny: float) -> np.ndarray:
    """What the diagonal lacks to make each matrix convex, or zero where rounding cannot explain the lack."""
    weight = np.where(np.isfinite(weight), weight, 0.0)  # the rules refuse these
    diagonal = np.abs(np.diagonal(weight, axis1=-2, axis2=-1)) + tiny
    scaled = 0.5 * (weight + weight.swapaxes(-1, -2)) / np.sqrt(diagonal[..., None] * diagonal[..., None, :])
    lack = -np.linalg.eigvalsh(scaled)[..., :1]
    # An eigenvalue moves by at most the largest sum of a row's errors. The 1 is for entries that underflowed.
    explained = epsilon * (1 + np.abs(scaled).sum(-1).max(-1, keepdims=True))
    return np.where((lack > 0) & (lack <= explained), lack, 0.0) * diagonal


class LayerCore:
    """It keeps nothing of a pass, so passes can come in any order and from any thread.

    In both passes, an array has the shape in `given` after any leading axes, which broadcast to those of the batch.
    """

    def __init__(self, problem: Problem, on_failure: OnFailure, settings: Mapping[str, Any]) -> None:
        self.problem, self.on_failure, self.settings = problem, on_failure, check_settings(settings)
        check_problem(problem, self.settings)
        if on_failure not in ("raise", "warn"):
            raise ValueError(f"on_failure must be 'raise' or 'warn', but got {on_failure!r}")
        if self.settings.verbose or self.settings.time_limit is not None:
            raise ValueError("a layer stays in compiled code, so it takes no verbose or time_limit: use max_iter")
        self._sizes, workspace = problem._structure.sizes, self._new_workspace()
        self._idle, self._iteration_seconds = [workspace], workspace.plan.seconds_per_iteration
        self._frame = BatchFrame(
            task=submit()(workspace.request.address, False, 0, 0, 0, 0, np.zeros(0)),
            rules=rules_of(problem._structure),
            base=problem._data,
            places=places_of(self._sizes),
        )
        self._run_pass = run_pass()
        self.x_shape, self.u_shape = (problem.horizon + 1, problem.nx), (problem.horizon, problem.nu)
        self.tape_size = workspace.solution_size + saved_set_size(workspace.request)
        """The doubles that the backward pass needs of each problem."""

    def _new_workspace(self) -> Workspace:
        return Workspace(self.problem._structure, self.problem._data, replace(self.settings, threads=1))

    def arguments(self) -> tuple[Any, ...]:
        """What a layer's pickle holds of it."""
        return self.problem, self.on_failure, vars(self.settings)

    def __str__(self) -> str:
        chosen = {name: value for name, value in vars(self.settings).items() if value != getattr(Settings, name)}
        chosen |= {} if self.on_failure == "raise" else {"on_failure": self.on_failure}
        return ", ".join([self.problem._summary(), *(f"{name}={value!r}" for name, value in chosen.items())])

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
        given, arrays = self._made_convex(given, precisions, arrays)
        batch = np.broadcast_shapes(*self._leading(given, arrays))
        values, tape = self._values(given, arrays, batch), np.zeros((math.prod(batch), self.tape_size))
        outcomes = self._run(given, values, tape, _TYPICAL_ITERATIONS)
        if outcomes.any():
            if (outcomes == INVALID).any():
                self._refuse(given, values, batch, int(np.argmax(outcomes == INVALID)))
            statuses = list(Status)
            failed = _listed(
                np.flatnonzero(outcomes), lambda i: f"{_name(i, batch)} ended as {statuses[outcomes[i]]!r}"
            )
            if self.on_failure == "raise":
                raise RuntimeError(
                    f"{failed}. With on_failure='warn', a problem that fails gets a zero gradient instead"
                )
            warnings.warn(f"{failed}: the gradient there is zero", RuntimeWarning, stacklevel=2)
        places = self._frame.places
        x = tape[:, places.x_start :][:, : places.x_size].copy().reshape(batch + self.x_shape)
        u = tape[:, places.u_start :][:, : places.u_size].copy().reshape(batch + self.u_shape)
        return x, u, tape.reshape(*batch, self.tape_size)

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
        given, arrays = self._made_convex(given, precisions, arrays)
        batch = np.broadcast_shapes(tape.shape[:-1], x.shape[:-2], u.shape[:-2], *self._leading(given, arrays))
        tape, x, u = _rows(tape, batch, 1), _rows(x, batch, 2), _rows(u, batch, 2)
        recipe = recipe_for(self.problem._structure, wanted, self._ties_QN(given))
        result, values = np.zeros((len(tape), recipe.size)), self._values(given, arrays, batch)
        if not (is_finite(x) and is_finite(u)):
            spoilt = ~np.isfinite(np.c_[x, u]).all(1) & (tape[:, 0] == SOLVED)
            result[spoilt], tape = np.nan, np.where(spoilt[:, None], np.nan, tape)  # the pass skips what is not solved
        parts = dict(is_backward=1, recipe=recipe, loss_x=x, loss_u=u, gradients=result)
        outcomes = self._run(given, values, tape, _TYPICAL_ITERATIONS // 4, **parts)
        if outcomes.any():
            rough = _listed(np.flatnonzero(outcomes), lambda i: _name(i, batch))
            warnings.warn(f"the derivative of {rough} {ROUGH}", RuntimeWarning, stacklevel=2)
        return split(result.reshape(*batch, recipe.size), wanted)

    @staticmethod
    def _leading(given: Given, arrays: Sequence[np.ndarray]) -> list[Shape]:
        return [array.shape[: array.ndim - len(shape)] for (_, shape), array in zip(given, arrays, strict=True)]

    def _ties_QN(self, given: Given) -> bool:
        return self.problem._QN_follows_Q and all(name != "QN" for name, _ in given)

    def _made_convex(
        self, given: Given, precisions: Precisions, arrays: Sequence[np.ndarray]
    ) -> tuple[Given, tuple[np.ndarray, ...]]:
        """Rounding to half precision can leave a weight just short of convex. Its diagonal then gets what it lacks."""
        coarse = {name: own for (name, _), own in zip(given, precisions, strict=False) if own[0] > _SINGLE_EPSILON}
        shapes, fields = dict(given), {name: array for (name, _), array in zip(given, arrays, strict=True)}

        def in_full(name: str) -> np.ndarray:
            """By [..., stage, row, column], with one stage if it is constant."""
            array = real_array(name, fields.get(name, getattr(self.problem, name)))
            form = form_of(self._sizes, name, shape := shapes.get(name, array.shape))
            t, i, j = np.ogrid[: self._sizes.horizon if form.stage_step else 1, : form.rows, : form.columns]
            flat = array.reshape(*array.shape[: array.ndim - len(shape)], form.size)
            full = flat[..., t * form.stage_step + i * form.row_step + j * form.column_step]
            return np.where(i == j, full, 0.0) if form.is_diagonal else full

        is_joint = bool(coarse) and ("S" in shapes or self.problem.S.any())
        for group in [("Q", "R", "S"), ("QN",)] if is_joint else [("Q",), ("R",), ("QN",)]:
            if rounded := [coarse[name] for name in group if name in coarse]:
                blocks = [in_full(name) for name in group]
                stages = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
                Q, *others = (np.broadcast_to(block, stages + block.shape[-2:]) for block in blocks)
                joint = np.block([[Q, others[1]], [others[1].swapaxes(-1, -2), others[0]]]) if others else Q
                lifts = np.split(_lift(joint, *np.max(rounded, 0)), [Q.shape[-1]], -1)
                for name, block, lift in zip(group[:2], blocks, lifts, strict=False):
                    shape = shapes[name] = block.shape[-3 if block.shape[-3] > 1 else -2 :]
                    lift = lift if len(shape) == 3 else lift.max(-2, keepdims=True)
                    fields[name] = (block + lift[..., None] * np.eye(shape[-1])).reshape(stages[:-1] + shape)
        return tuple(shapes.items()), tuple(fields.values())

    def _values(self, given: Given, arrays: Sequence[np.ndarray], batch: Shape) -> list[np.ndarray]:
        values = []
        for (name, shape), array in zip(given, arrays, strict=True):
            form = form_of(self._sizes, name, shape)
            if FIELDS[name].kind == "weight" and form.rows > 1 and not form.is_diagonal:
                # Optimisers and finite differences move single entries. The type stays, as the rules read it.
                with np.errstate(invalid="ignore"):
                    array = 0.5 * array + 0.5 * array.swapaxes(-1, -2)
            rows = _rows(real_array(name, array), batch, len(shape))
            if (form.is_placeholder and rows.any()) or (
                name in forbidden_bounds(self.settings) and np.isfinite(rows).any()
            ):
                for row in rows:  # these have the words
                    check_problem(self.problem.replace(**{name: row.reshape(shape)}), self.settings)  # type: ignore[misc]
            values.append(rows)
        return values

    def _run(
        self, given: Given, values: list[np.ndarray], tape: np.ndarray, iterations: int, **parts: Any
    ) -> np.ndarray:
        """Returns each problem's outcome."""
        count, taken = len(tape), ints([0])
        forms = [form_of(self._sizes, name, shape) for name, shape in given]
        lines = [(form.address, address_of(rows), rows.strides[0]) for form, rows in zip(forms, values, strict=True)]
        batch = BatchPass(
            frame=self._frame,
            count=count,
            taken=taken,
            fields=ints(lines).reshape(-1, 3),
            field_count=len(lines),
            QN_follows_Q=self._ties_QN(given),
            tape=tape,
            outcomes=(outcomes := np.zeros(count, np.int64)),
            **dict(loss_x=_NOTHING, loss_u=_NOTHING, gradients=_NOTHING) | parts,
        )
        vars(batch)["keeps_alive"] = forms, values  # a helper may outlast an interrupted caller
        seconds = iterations * self._iteration_seconds
        most = max(1, int(_SLICE_SECONDS / seconds))

        def work() -> None:
            try:
                workspace = self._idle.pop()
            except IndexError:
                workspace = self._new_workspace()
            scratch = np.empty(workspace.solution_size + self._frame.rules.scratch_size)
            while self._run_pass(batch.address, workspace.request.address, address_of(scratch), most):
                pass
            self._idle.append(workspace)

        threads = min(
            self.settings.threads or numba_threads.available(), count, int(count * seconds / _SECONDS_PER_THREAD)
        )
        plain_threads.share(work, threads, stop=lambda: taken.fill(count))
        return outcomes

    def _refuse(self, given: Given, values: list[np.ndarray], batch: Shape, index: int) -> NoReturn:
        fields: Any = {name: rows[index].reshape(shape) for (name, shape), rows in zip(given, values, strict=True)}
        try:
            self.problem.replace(**fields)
        except ValueError as error:
            raise ValueError(f"{_name(index, batch)}: {error}" if batch else str(error)) from None
        raise ValueError(f"{_name(index, batch)}: the last stage's Q is not convex enough to stand for QN")
