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
from . import records
from .records import NO_CHANNEL, NO_PLAN, Memory


def _stack(matrix: np.ndarray) -> np.ndarray:
    return np.array(matrix, order="C", ndmin=3)


def new_memory(formulation: Formulation, x: np.ndarray, u_last: np.ndarray) -> Memory:
    """Before the first step."""
    depth = max((lag for lag, _ in formulation.model.remembered), default=1)
    estimate = np.r_[x, np.zeros(len(formulation.places))]
    return Memory(
        clock=ints([0, NO_PLAN]),
        past=np.tile(u_last, (depth, 1)),
        depth=depth,
        plan=np.zeros((formulation.horizon, len(u_last))),
        estimate=estimate,
        prior=estimate.copy(),
    )


def carry_over(old: dict[str, Any], new: Memory, count: int) -> None:
    """`old` has a memory's arrays, of whose estimates `count` still hold. Its oldest input stands for older ones."""
    new.clock[:], new.plan[:] = old["clock"], old["plan"]
    new.past[:] = old["past"].take(range(new.depth), 0, mode="clip")
    new.estimate[:count], new.prior[:count] = old["estimate"][:count], old["prior"][:count]


def _dynamics(formulation: Formulation) -> records.Dynamics:
    plant, model = formulation.plant, formulation.given_model
    return records.Dynamics(
        **{name: getattr(plant, name) for name in ("nx", "nu", "ny")},
        **{name: getattr(plant, name).copy() for name in ("x_op", "u_op", "y_op")},
        n=formulation.n,
        known=len(plant.d_op),
        estimated=len(formulation.places),
        matrices=_stack(model.dynamics),
        outputs=np.ascontiguousarray(model.outputs),
        remembered=ints(model.remembered).reshape(-1, 2),
        point=np.zeros(model.outputs.shape[1]),
    )


def _observer(found: Filter | None) -> records.Observer:
    gain, covariance = (found.gain.copy(), found.covariance.copy()) if found else np.zeros((2, 0, 0))
    ny = len(covariance)
    return records.Observer(
        active=bool(found), gain=gain, covariance=covariance, innovation=np.zeros(ny), scratch=np.zeros((ny + 1, ny))
    )


def _steady(formulation: Formulation) -> records.Steady:
    rows, limits, origins = [], [], []
    for prefix, column in formulation.movable_in_target():
        rows.append(formulation.steady[prefix][column])
        limits.append((CHANNELS.index(f"{prefix}_min"), column))
        origins.append(formulation.origins[f"{prefix}_min"][column])
    return records.Steady(
        count=len(rows),
        free=formulation.free,
        of_signals=np.array(rows).reshape(-1, formulation.columns),
        limits=ints(limits).reshape(-1, 2),
        origins=np.array(origins),
        multipliers=np.zeros(len(rows)),
    )


def touches_of(formulation: Formulation) -> dict[str, int]:
    """The QP's fields that depend on each channel, on the dynamics and on the estimated disturbances."""
    limits = {link.limit for link in formulation.links}
    rows_follow = any(link.follows_plant for link in formulation.links)
    on_outputs = ("g_min", "g_max") * rows_follow
    linear = ("q", "r", "qN") + ("g_min", "g_max") * (None in limits)
    touches = dict.fromkeys(SIGNALS, bits_of(*linear)) | dict(d=bits_of(*linear, "c", *on_outputs))
    for name in LIMITS:
        prefix = name.rpartition("_")[0]
        fields = [
            f"{link.field}_{side}" for link in formulation.links if link.limit == prefix for side in ("min", "max")
        ]
        touches[name] = bits_of(*fields, *linear * bool(formulation.free))
    matrices = ("A", "B") + ("C", "D") * rows_follow
    estimate = touches["d"] * bool(formulation.places)
    return touches | dict(A=bits_of(*matrices), E=bits_of("c", *on_outputs), estimate=estimate)


def _maps(formulation: Formulation, data: ProblemData, dynamics: records.Dynamics) -> records.Maps:
    matrices: Any = _stack(formulation.model.dynamics) if formulation.is_rotated else dynamics.matrices
    links, origins = [], []
    for field, place, limit, column, lead, _ in formulation.links:
        channel = CHANNELS.index(f"{limit}_min") if limit else NO_CHANNEL
        links.append((INDEX[f"{field}_min"], place, channel, column, lead, place if field == "g" else -1))
        origins.append(formulation.origins[f"{limit}_min"][column] if limit else 0.0)
    last_row = formulation.horizon * formulation.has_previews
    return records.Maps(
        data=data,
        stages=formulation.stages,
        is_rotated=formulation.is_rotated,
        x_to_z=formulation.x_to_z,
        matrices=matrices,
        last_matrix=len(matrices) - 1,
        next_rows=np.ascontiguousarray(formulation.next_rows),
        sources=ints(formulation.sources()),
        window=np.zeros((last_row + 1, formulation.columns)),
        last_row=last_row,
        columns=formulation.columns,
        origins=np.concatenate([formulation.origins[name] for name in SIGNALS]),
        pull=_stack(formulation.pull),
        last_stage_pull=len(_stack(formulation.pull)) - 1,
        terminal_pull=_stack(formulation.last_pull),
        links=ints(links).reshape(-1, records.ROW + 1),
        link_count=len(links),
        link_origins=np.array(origins),
        applies=ints([link.applies for link in formulation.links]).reshape(-1, formulation.horizon),
        row_offsets=np.ascontiguousarray(formulation.row_offsets),
        scratch=np.zeros(formulation.n + formulation.plant.nu),
        estimate_fields=touches_of(formulation)["estimate"],
    )


def new_step(
    formulation: Formulation, found: Filter | None, channels: records.Channels, memory: Memory, job: Job
) -> records.Step:
    plant, dynamics = formulation.plant, _dynamics(formulation)
    maps = _maps(formulation, job.data, dynamics)
    return records.Step(
        job=job,
        warm_start=WARM if formulation.blocked else SHIFTED,  # blocks stay where they are
        horizon=formulation.horizon,
        memory=memory,
        channels=channels,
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
