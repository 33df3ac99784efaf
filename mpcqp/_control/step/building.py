"""Builds the records on which a step's kernels work."""

from typing import Any

import numpy as np

from ..._jit.record import ints
from ..._methods.codes import SHIFTED, WARM
from ..._problem.data import ProblemData
from ..._problem.fields import bits_of
from ..._problem.rules import INDEX
from ..._solver.flat import HEADER_SIZE
from ..._solver.job import Job
from ..design.observer import Filter
from ..design.signals import CHANNELS, LIMITS, SIGNALS
from ..formulation.formulation import Formulation
from .load import NO_CHANNEL, ROW
from .records import NO_PLAN, Dynamics, Maps, Memory, Observer, Steady, Step


def _stack(matrix: np.ndarray) -> np.ndarray:
    return np.array(matrix, order="C", ndmin=3)


def new_memory(formulation: Formulation, x: np.ndarray, u_last: np.ndarray) -> Memory:
    """Before the first step."""
    depth = max((lag for lag, _ in formulation.model.remembered), default=1)
    clock, past, plan = ints([0, NO_PLAN]), np.tile(u_last, (depth, 1)), np.zeros((formulation.horizon, len(u_last)))
    estimate = np.r_[x, np.zeros(len(formulation.places))]
    own = {}
    if not formulation.is_linear:
        found, guess = formulation.design.filter, np.zeros((formulation.horizon + 1) * (len(x) + len(u_last)))
        own = dict(guess=guess, guess_sample=ints([NO_PLAN]), last_d=np.zeros(len(formulation.plant.d_op)))
        own["covariance"] = found.noises[0].flatten() if found else np.zeros(0)
    return Memory(clock=clock, past=past, depth=depth, plan=plan, estimate=estimate, prior=estimate.copy(), **own)


def carry_over(old: dict[str, Any], new: Memory, count: int) -> None:
    """Copy an old memory's arrays, with its first `count` estimates. Its oldest input stands in for older ones."""
    new.clock[:], new.plan[:] = old["clock"], old["plan"]
    new.past[:] = old["past"].take(range(new.depth), 0, mode="clip")
    new.estimate[:count], new.prior[:count] = old["estimate"][:count], old["prior"][:count]
    for name in old.keys() & {"guess", "guess_sample", "last_d", "covariance"}:
        if name != "covariance" or (count == len(new.estimate) and old[name].shape == new.covariance.shape):  # type: ignore
            getattr(new, name)[:] = old[name]


def _dynamics(formulation: Formulation) -> Dynamics:
    plant, model = formulation.plant, formulation.given_model
    return Dynamics(
        **{name: getattr(plant, name) for name in ("nx", "nu", "ny")},
        **{name: getattr(plant, name).copy() for name in ("x_op", "u_op", "y_op")},
        n=formulation.n,
        known=len(plant.d_op),
        estimated=formulation.estimated,
        matrices=_stack(model.dynamics),
        outputs=np.ascontiguousarray(model.outputs),
        remembered=ints(model.remembered).reshape(-1, 2),
        point=np.zeros(model.outputs.shape[1]),
    )


def _observer(found: Filter | None) -> Observer:
    gain, covariance = (found.gain.copy(), found.covariance.copy()) if found else np.zeros((2, 0, 0))
    innovation, scratch = np.zeros(len(covariance)), np.zeros((len(covariance) + 1, len(covariance)))
    return Observer(active=bool(found), gain=gain, covariance=covariance, innovation=innovation, scratch=scratch)


def _steady(formulation: Formulation) -> Steady:
    movable = formulation.movable_in_target()
    rows = np.array([formulation.steady[prefix][i] for prefix, i in movable]).reshape(-1, formulation.columns)
    limits = ints([(CHANNELS.index(f"{prefix}_min"), i) for prefix, i in movable]).reshape(-1, 2)
    origins, free = np.array([formulation.origins[f"{prefix}_min"][i] for prefix, i in movable]), formulation.free
    return Steady(count=len(rows), free=free, of_signals=rows, limits=limits, origins=origins, multipliers=0 * origins)


def touches_of(formulation: Formulation) -> dict[str, int]:
    """The QP's fields that depend on each channel, on the dynamics and on the estimated disturbances."""
    rows_follow = any(link.follows_plant for link in formulation.links)
    on_outputs = ("g_min", "g_max") * rows_follow
    linear = ("q", "r", "qN") + ("g_min", "g_max") * any(link.limit is None for link in formulation.links)
    touches = dict.fromkeys(SIGNALS, bits_of(*linear)) | dict(d=bits_of(*linear, "c", *on_outputs))
    for name in LIMITS:
        fields = [link.field for link in formulation.links if link.limit == name.rpartition("_")[0]]
        bounds = [f"{field}_{side}" for field in fields for side in ("min", "max")]
        touches[name] = bits_of(*bounds, *linear * bool(formulation.free))
    matrices = ("A", "B") + ("C", "D") * rows_follow
    estimate = touches["d"] * bool(formulation.estimated)
    return touches | dict(A=bits_of(*matrices), E=bits_of("c", *on_outputs), estimate=estimate)


def _maps(formulation: Formulation, dynamics: Dynamics) -> Maps:
    matrices: Any = _stack(formulation.model.dynamics) if formulation.is_rotated else dynamics.matrices
    links, origins = [], []
    for field, place, limit, column, lead, _ in formulation.links:
        channel = CHANNELS.index(f"{limit}_min") if limit else NO_CHANNEL
        links.append((INDEX[f"{field}_min"], place, channel, column, lead, place if field == "g" else -1))
        origins.append(formulation.origins[f"{limit}_min"][column] if limit else 0.0)
    last_row = formulation.horizon * formulation.has_previews
    return Maps(
        stages=formulation.stages,
        is_rotated=formulation.is_rotated,
        x_to_z=formulation.x_to_z,
        matrices=matrices,
        last_matrix=len(matrices) - 1,
        next_rows=np.ascontiguousarray(formulation.next_rows),
        sources=ints(formulation.sources),
        window=np.zeros((last_row + 1, formulation.columns)),
        last_row=last_row,
        columns=formulation.columns,
        origins=np.concatenate([formulation.origins[name] for name in SIGNALS]),
        pull=_stack(formulation.pull),
        last_stage_pull=len(_stack(formulation.pull)) - 1,
        terminal_pull=_stack(formulation.last_pull),
        links=ints(links).reshape(-1, ROW + 1),
        link_count=len(links),
        link_origins=np.array(origins),
        applies=ints([link.applies for link in formulation.links]).reshape(-1, formulation.horizon),
        row_offsets=np.ascontiguousarray(formulation.row_offsets),
        scratch=np.zeros(formulation.n + formulation.plant.nu),
        estimate_fields=touches_of(formulation)["estimate"],
    )


def new_step(
    formulation: Formulation, channels: np.ndarray, values: np.ndarray, memory: Memory, job: Job, data: ProblemData
) -> Step:
    plant, found, dynamics = formulation.plant, formulation.design.filter, _dynamics(formulation)
    maps = _maps(formulation, dynamics)
    return Step(
        job=job,
        data=data,
        warm_start=WARM if formulation.blocked else SHIFTED,  # a blocked plan must not be shifted
        horizon=formulation.horizon,
        memory=memory,
        channels=channels,
        values=values,
        dynamics=dynamics,
        observer=_observer(found),
        steady=_steady(formulation),
        maps=maps,
        measured=np.zeros(plant.ny if found else plant.nx),
        before=np.zeros(plant.nu),
        stale=ints([0]),
        planned_window=np.zeros_like(maps.window),
        inputs_at=HEADER_SIZE + (formulation.stages + 1) * formulation.n,
    )
