"""Builds the records on which a step's kernels work, and keeps the signals in them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._jit.record import ints
from ..._methods.requests import HEADER
from ..._problem.fields import BITS, Structure
from ..design.observer import Filter
from ..design.signals import CHANNELS, LIMITS, SIGNALS, Signal
from ..formulation.formulation import Formulation
from ..plant.plant import Plant
from . import records
from .records import ADVANCES, COUNT, FIRST_SAMPLE, NO_CHANNEL, NO_PLAN, ROOM, START, WIDTH, Memory


def _bits(*names: str) -> int:
    return sum(BITS[name] for name in {*names})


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
    plant, model = formulation.plant, formulation.model
    return records.Dynamics(
        **{name: getattr(plant, name) for name in ("nx", "nu", "ny")},
        **{name: getattr(plant, name).copy() for name in ("x_op", "u_op", "y_op")},
        n=formulation.n,
        known=len(plant.d_op),
        estimated=len(formulation.places),
        matrices=_stack(model.dynamics),
        last_matrix=len(_stack(model.dynamics)) - 1,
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


def _touches(formulation: Formulation) -> dict[str, int]:
    """The QP's fields that depend on each channel, on the dynamics and on the estimated disturbances."""
    limits = {link.limit for link in formulation.links}
    on_outputs = ("g_min", "g_max") * ("y" in limits)
    linear = ("q", "r", "qN") + ("g_min", "g_max") * (None in limits)
    touches = dict.fromkeys(SIGNALS, _bits(*linear)) | dict(d=_bits(*linear, "c", *on_outputs))
    for name in LIMITS:
        prefix = name.rpartition("_")[0]
        fields = [
            f"{link.field}_{side}" for link in formulation.links if link.limit == prefix for side in ("min", "max")
        ]
        touches[name] = _bits(*fields, *linear * bool(formulation.free))
    matrices = ("A", "B") + ("C", "D") * ("y" in limits)
    estimate = touches["d"] * bool(formulation.places)
    return touches | dict(A=_bits(*matrices), E=_bits("c", *on_outputs), estimate=estimate)


def _maps(formulation: Formulation, structure: Structure, data: np.ndarray, estimate_fields: int) -> records.Maps:
    def place(name: str) -> tuple[int, int]:
        start, stop = structure.slices[name].start, structure.slices[name].stop
        return start, (stop - start) // formulation.stages * (name in structure.varying)

    links, origins = [], []
    for field, index, limit, column, lead, _ in formulation.links:
        (lower, stride), (upper, _) = place(f"{field}_min"), place(f"{field}_max")
        channel = CHANNELS.index(f"{limit}_min") if limit else NO_CHANNEL
        links.append((lower + index, upper + index, stride, channel, column, lead, index if field == "g" else -1))
        origins.append(formulation.origins[f"{limit}_min"][column] if limit else 0.0)
    last_row = formulation.horizon * formulation.has_previews
    return records.Maps(
        data=data,
        places=ints([place(name) for name in records.FIELDS]),
        stages=formulation.stages,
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
        start_field=BITS["x0"],
        matrix_fields=BITS["A"],
        linear_fields=BITS["q"],
        drift_field=BITS["c"],
        bound_fields=_bits("u_min", "x_min", "g_min", "gN_min"),
        estimate_fields=estimate_fields,
    )


class Runner:
    """`data` is the flat data of a QP of this `structure`. Each signal has room for as many rows as it has now."""

    def __init__(
        self,
        formulation: Formulation,
        found: Filter | None,
        signals: dict[str, Signal],
        memory: Memory,
        structure: Structure,
        data: np.ndarray,
    ) -> None:
        self.formulation, self.memory, self.touches = formulation, memory, _touches(formulation)
        self.given: set[str] = set()
        lines, size = [], 0
        for name in CHANNELS:
            count, width = signals[name].rows.shape
            room = max(count, formulation.horizon + 1) if formulation.traits[name].varies else 1
            lines.append((size, width, room, 0, 0, 0, self.touches[name]))
            size += room * width
        self._table, self._values = ints(lines), np.zeros(size)
        self.entries = dict(zip(CHANNELS, self._table, strict=True))
        for name, signal in signals.items():
            self.put(name, signal)
        self.stale = self.everything
        """The QP's fields that the next step must write."""
        maps, self.before = (
            _maps(formulation, structure, data, self.touches["estimate"]),
            np.zeros(formulation.plant.nu),
        )
        self.step: Any = records.Step(
            horizon=formulation.horizon,
            memory=memory,
            channels=records.Channels(table=self._table, count=len(lines), values=self._values),
            dynamics=_dynamics(formulation),
            observer=_observer(found),
            steady=_steady(formulation),
            maps=maps,
            before=self.before,
            planned_window=np.zeros_like(maps.window),
            inputs_at=len(HEADER) + (formulation.stages + 1) * formulation.n,
        )

    @property
    def everything(self) -> int:
        return int(np.bitwise_or.reduce([*self.touches.values()]))

    def signal(self, name: str) -> Signal:
        """Its rows are those that the kernels read."""
        entry = self.entries[name].tolist()
        rows = self._values[entry[START] :][: entry[COUNT] * entry[WIDTH]].reshape(entry[COUNT], entry[WIDTH])
        return Signal(rows, entry[FIRST_SAMPLE], bool(entry[ADVANCES]), name in self.given)

    def signals(self) -> dict[str, Signal]:
        return {name: self.signal(name) for name in CHANNELS}

    def has_room(self, name: str, signal: Signal) -> bool:
        return bool(len(signal.rows) <= self.entries[name][ROOM])

    def put(self, name: str, signal: Signal) -> None:
        entry = self.entries[name]
        entry[COUNT], entry[FIRST_SAMPLE], entry[ADVANCES] = len(signal.rows), signal.first_sample, signal.advances
        self._values[entry[START] :][: signal.rows.size] = signal.rows.ravel()
        (self.given.add if signal.given else self.given.discard)(name)

    def rewind(self, x: np.ndarray, u_last: np.ndarray) -> None:
        carry_over(vars(new_memory(self.formulation, x, u_last)), self.memory, len(x) + len(self.formulation.places))
        self._table[:, FIRST_SAMPLE] = 0
        self.stale = self.everything

    def estimated_output(self) -> np.ndarray:
        """At the last step, with its input and the estimated disturbances."""
        dynamics = self.step.dynamics
        return dynamics.outputs @ dynamics.point + dynamics.y_op  # type: ignore[no-any-return]

    def matrix(self, name: str, plant: Plant) -> np.ndarray:
        """Where the kernels read A or B, if there is no dead time."""
        matrices, n = self.step.dynamics.matrices, self.formulation.n
        columns = slice(plant.nx) if name == "A" else slice(n, n + plant.nu)
        return matrices[0 if len(matrices) == 1 else slice(None), :, columns]  # type: ignore[no-any-return]
