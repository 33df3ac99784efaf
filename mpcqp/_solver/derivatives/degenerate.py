"""Derivatives where the active set is in doubt, because rows are weakly active or depend on each other.

The solution is made of smooth pieces, and several of them meet there. A small step in one field, in a direction with
no pattern, lands inside a piece. If the loss has a derivative in that field, every piece has the same one.
If it has a kink, the piece gives that of one side.
"""

from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from ..._methods.codes import COLD, DEGENERATE, SOLVED
from ..._methods.optimality.scales import ROUNDING_SHARE
from ..._problem.fields import BOUND_PAIRS, FIELDS, Sizes
from ..._problem.problem import Problem
from ..flat import rows_of
from ..job import DIFFERENTIATE, RECALL
from ..memory.workspace import Workspace
from ..settings import Settings
from .forms import Form, form_of, in_full
from .terms import Sensitivity

_STEP = 1e-6  # of a field's natural size: 1e4 times what the methods resolve, and seldom enough to cross a piece
_JUMP = 1e-2  # a step that changes the loss by this share of its terms has shown that it is not continuous
_BOUNDS = [name for pair in BOUND_PAIRS for name in pair]
# What each axis of a field multiplies: the size of some rows or, in capitals, the force on them.
_AXES = dict(x0="x", c="x", A="x/x", B="x/u", C="g/x", D="g/u", CN="gN/x")
_AXES |= dict(q="X", qN="X", r="U", Q="X/x", QN="X/x", S="X/u", R="U/u")


def _natural_sizes(point: Any, sizes: Sizes) -> dict[str, np.ndarray]:
    """By the letters of `_AXES`. A row that rests takes its size from those that move."""
    nx, nz, scales, units = sizes.nx, sizes.nx + sizes.nu, point.scales, point.qp.units
    motion, unit = np.r_[point.peaks.motion[0, :nx], point.peaks.size[0, nx:nz]], units.unit[:nz]
    borrowed = (scales.motion[:nz] * units.energy).max() * unit
    size = np.maximum(scales.resolution[:nz], np.where(motion < 0.5 * scales.motion[:nz], borrowed, 0.0))
    mixed = np.maximum(scales.resolution[nz:], point.stages.rows.pattern.magnitude @ size)
    force = np.maximum((scales.force[:nz] * size).max() / size, ROUNDING_SHARE * scales.dual[:nz])
    return dict(x=size[:nx], u=size[nx:], g=mixed[: sizes.ng], gN=mixed[sizes.ng :], X=force[:nx], U=force[nx:])


class Neighbourhood:
    """Of a solution. `losses` are flat arrays, each with a loss's gradient in x and u."""

    def __init__(self, problem: Problem, settings: Settings, solution: np.ndarray, losses: np.ndarray) -> None:
        self._problem, self._solution, self._losses = problem, solution, losses
        tol = min(settings.tol, Settings.tol)
        self._workspace = Workspace(problem, Settings(settings.method, settings.engine, threads=1, tol=tol))
        self._workspace.bind()(RECALL, solution.copy())
        self._scale = _natural_sizes(self._workspace.job.work.result, self._workspace.sizes)

    def gradient(self, form: Form, all_held: np.ndarray) -> np.ndarray | None:
        """For each loss. None if no step in this field has a solution that is near and can be differentiated.

        `all_held` is the gradient with every row on a bound held there. A side that agrees with it is preferred.
        """
        sides: list[Any] = []
        for side in (self._on_side(form, sign) for sign in (1, -1)):
            if side is not None and np.abs(side - all_held).max(initial=0) <= _STEP * np.abs(side).max(initial=0):
                return side
            sides += [side] * (side is not None)
        if len(sides) < 2 or form.name not in _BOUNDS or not self._relaxed:
            return next(iter(sides), None)
        # Of copies of a bound, the tightened one has the whole gradient and the relaxed one none. With the
        # sides chosen to agree with one neighbour, their gradients add up to that for moving them together.
        share = self._relaxed.gradient(form).sum()
        return min(sides, key=lambda side: abs(np.sum(side) - share))

    def _step(self, form: Form) -> np.ndarray:
        """It keeps the field's form. It relaxes a bound, and keeps a weight convex and a hard bound hard."""
        name, kind, rng = form.name, FIELDS[form.name].kind, np.random.default_rng(list(FIELDS).index(form.name))
        if kind == "penalty":
            scale = in_full(self._problem, name)[: form.full[0]]
        else:
            rows, _, columns = _AXES.get(name, name.split("_")[0]).partition("/")
            scale = np.outer(self._scale[rows], 1 / self._scale[columns]) if columns else self._scale[rows]
        if kind == "weight" and form.basis is None:
            root = np.sqrt(np.diag(scale))[:, None] * rng.normal(size=form.full)
            return _STEP * root @ root.swapaxes(-1, -2)  # type: ignore[no-any-return]
        signs = rng.choice([-1, 1], form.given) if kind in ("matrix", "vector") else -1 if kind == "lower" else 1
        size = _STEP * form.reduce(np.broadcast_to(scale, form.full))
        return form.expand(signs * rng.uniform(1, 2, form.given) * size)

    def _on_side(self, form: Form, sign: int) -> np.ndarray | None:
        step = sign * self._step(form)
        if not (near := self._solved(**{form.name: step})):
            return None
        gradient = near.gradient(form)
        # Within a piece, the solution is linear in the vectors. In a matrix it is not, so extrapolate to no step.
        if len(form.full) == 3 or FIELDS[form.name].kind == "penalty":
            far = self._solved(**{form.name: 2 * step})
            change = gradient - far.gradient(form) if far else np.inf
            if np.max(np.abs(change)) <= _JUMP * np.abs(gradient).max():
                return gradient + change  # type: ignore[no-any-return]
        return gradient

    @cached_property
    def _relaxed(self) -> Sensitivity | None:
        sizes, shapes = self._workspace.sizes, self._problem._structure.shapes
        return self._solved(**{name: self._step(form_of(sizes, name, shapes[name])) for name in _BOUNDS})

    def _solved(self, **steps: np.ndarray) -> Sensitivity | None:
        fields = {}
        for name, step in steps.items():
            value = in_full(self._problem, name) + step
            fields[name] = value if len(value) > 1 else value[0]
        try:
            problem = self._problem.replace(**fields)
        except ValueError:  # crossed bounds, or a cost that is not convex
            return None
        workspace = self._workspace = self._workspace.holding(problem)
        workspace.allow_derivatives()
        run, solution, adjoints = workspace.bind(), np.empty(workspace.flat_size), self._losses.copy()
        run(COLD, solution)
        if workspace.finish(run, solution, perf_counter()) != SOLVED:
            return None
        terms = sum(abs(rows_of(adjoints, workspace.sizes, name)).sum(-2) @ self._scale[name] for name in "xu")
        has_jumped = (abs(adjoints @ (solution - self._solution)) > _JUMP * terms).any()
        if has_jumped or any(run(DIFFERENTIATE, adjoint) & ~DEGENERATE for adjoint in adjoints):
            return None
        return Sensitivity(workspace.sizes, partial(in_full, problem), problem._QN_follows_Q, solution, adjoints)
