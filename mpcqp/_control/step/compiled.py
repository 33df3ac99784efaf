"""Python's side of a step's records. It keeps the signals in them, and notes what the next step must write again."""

from typing import Any

import numpy as np
from numpy import ndarray  # looking it up in numpy takes as long as a small copy

from ..._jit.record import ints
from ..._problem.arrays import is_finite
from ..._problem.data import ProblemData
from ..._solver.job import Job
from ..._solver.memory.workspace import Run
from ..design.design import Changes, Design
from ..design.signals import CHANNELS, SIGNALS, Signal, Signals
from ..design.tuning import WEIGHTS_OF, weights_of
from ..formulation.augmented import augment
from ..formulation.formulation import Formulation
from ..plant.plant import Plant
from .building import carry_over, new_memory, new_step, touches_of
from .records import ADVANCES, COUNT, FIRST_SAMPLE, OFFSET, ROOM, SAMPLE, WIDTH, Memory
from .step import step_task

_FLOAT = np.dtype(np.float64)


class CompiledStep:
    """`job` holds the formulation's QP. Each signal has room for as many rows as it has now."""

    subject: Any

    def __init__(self, formulation: Formulation, signals: Signals, memory: Memory, job: Job) -> None:
        self.formulation, self.memory, self._touches = formulation, memory, touches_of(formulation)
        self.given: set[str] = set()
        lines, size = [], 0
        for name in CHANNELS:
            count, width = signals[name].rows.shape
            room = max(count, formulation.horizon + 1) if formulation.traits[name].varies else 1
            lines.append((size, width, room, 0, 0, 0, self._touches[name]))
            size += room * width
        self._table, self._values = ints(lines), np.zeros(size)
        self.entries = dict(zip(CHANNELS, self._table, strict=True))
        self.record: Any = new_step(formulation, self._table, self._values, memory, job, self._signals_data(job))
        self.task, self.subject = step_task, self.record
        """A step is this task on this record."""
        self.wants_review: Any = (False,)
        self._stale: Any = memoryview(self.record.stale)  # type: ignore[arg-type]  # quicker than numpy for one number
        self._adopt(formulation.design, signals)
        self._mark_stale(*self._touches)

    def _signals_data(self, job: Job) -> ProblemData:
        return job.data

    def _mark_stale(self, *sources: str) -> None:
        for source in sources:
            self._stale[0] |= self._touches[source]

    def _adopt(self, design: Design, signals: Signals) -> None:
        """Store the signals, and list in `_slots` the keywords that `overwrite` may take."""
        for name, signal in signals.items():
            entry = self.entries[name]
            entry[COUNT], entry[FIRST_SAMPLE], entry[ADVANCES] = len(signal.rows), signal.first_sample, signal.advances
            self._values[entry[OFFSET] :][: signal.rows.size] = signal.rows.ravel()
            (self.given.add if signal.given else self.given.discard)(name)
        self._mark_stale(*signals)
        self._design, self._overwritten, self._slots, plant = design, set[str](), {}, design.plant
        for name in self.given.intersection(SIGNALS):
            if name not in WEIGHTS_OF or weights_of(name, design.tuning).any():
                rows = self.signal(name).rows
                view, preview = (rows[0], None) if len(rows) == 1 else (rows, self.entries[name])
                self._slots[name] = view, view.shape, self._touches[name], preview
        is_derived = plant._continuous or plant._depths.any() or "paths" in plant._given
        if self.formulation.takes_any_dynamics and not is_derived:
            matrices, n = self.record.dynamics.matrices, self.formulation.n
            for name, columns in dict(A=slice(plant.nx), B=slice(n, n + plant.nu)).items():
                view = matrices[0 if len(matrices) == 1 else slice(None), :, columns]
                self._slots[name] = view, getattr(plant, name).shape, self._touches["A"], None

    @property
    def design(self) -> Design:
        """With any matrices that were overwritten."""
        if self._overwritten.intersection("AB"):
            plant, matrices = self._design.plant._linearised(), {name: self._slots[name][:2] for name in "AB"}
            changes = {name: view if view.ndim == len(shape) else view[0] for name, (view, shape) in matrices.items()}
            self._design, self._overwritten = self._design._replace(plant=plant._changed(changes)), set()
        return self._design

    def overwrite(self, changes: Changes) -> bool:
        """The quick update, for finite float arrays of the old shapes. Otherwise it returns False, changing nothing."""
        slots = self._slots
        for name, value in changes.items():
            is_alike = name in slots and type(value) is ndarray and value.dtype is _FLOAT
            if not (is_alike and value.shape == slots[name][1] and is_finite(value)):
                return False
        for name, value in changes.items():
            view, _, touches, preview = slots[name]
            view[...] = value
            self._stale[0] |= touches
            if preview is not None:
                preview[FIRST_SAMPLE] = self.memory.clock[SAMPLE]
        self._overwritten.update(changes)
        return True

    def take(self, design: Design, signals: Signals) -> bool:
        """The update that keeps the formulation. If another one is needed it returns False, changing nothing."""
        old, formulation, plant = self.design, self.formulation, design.plant
        fits = design.tuning is old.tuning and design.traits == old.traits
        fits = fits and all(len(signal.rows) <= self.entries[name][ROOM] for name, signal in signals.items())
        if not (fits and (plant is old.plant or (isinstance(plant, Plant) and formulation.takes(plant)))):
            return False
        if plant is not old.plant:
            self.record.dynamics.matrices[...] = augment(plant._linearised(), formulation.remembers_last, ()).dynamics
            self._mark_stale("A", "E")
        self._adopt(design, signals)
        return True

    def rewind(self, x: np.ndarray, u_last: np.ndarray) -> None:
        carry_over(vars(new_memory(self.formulation, x, u_last)), self.memory, len(x) + len(self.formulation.places))
        self._table[:, FIRST_SAMPLE] = 0
        self._mark_stale(*self._touches)

    def signal(self, name: str) -> Signal:
        """Its rows are a view of those that the kernels read."""
        entry = self.entries[name].tolist()
        rows = self._values[entry[OFFSET] :][: entry[COUNT] * entry[WIDTH]].reshape(entry[COUNT], entry[WIDTH])
        return Signal(rows, entry[FIRST_SAMPLE], bool(entry[ADVANCES]), name in self.given)

    def signals(self) -> Signals:
        return {name: self.signal(name) for name in CHANNELS}

    def in_force(self, sample: int, stages: Any = 0) -> dict[str, np.ndarray]:
        """The signals and limits that were given, so many `stages` after a sample. An unweighted reference is NaN."""
        found = {}
        for name in self.given:
            rows, first, advances, _ = self.signal(name)
            found[name] = rows.take(stages + (sample - first) * advances, 0, mode="clip")
            # A stage's row limits the next state or output, but the present output where D feeds through.
            if not advances and name[0] in "xy":
                is_now = name[0] == "y" and self.formulation.feeds_through
                found[name] = np.where(is_now, found[name], rows.take(stages - 1, 0, mode="clip"))
            if name in WEIGHTS_OF:
                found[name][..., ~weights_of(name, self._design.tuning)] = np.nan
        return found

    def review(self, has_failed: bool) -> str:
        """After a step that has failed or set `wants_review`. Returns a failure's cause, if the QP does not tell."""
        return ""

    def convergence(self, run: Run) -> dict[str, float]:
        raise RuntimeError("convergence belongs to a NonlinearPlant: a linear plant's step is one exact QP")

    def estimated_output(self) -> np.ndarray:
        """At the last step, with its input and the estimated disturbances."""
        dynamics = self.record.dynamics
        return dynamics.outputs @ dynamics.point + dynamics.y_op  # type: ignore[no-any-return]
