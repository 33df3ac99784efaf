"""Python's side of a nonlinear step: it builds the records, and puts failures into words."""

from typing import Any

import numpy as np

from ...._jit.record import ints
from ...._problem.data import ProblemData
from ...._solver.job import Job
from ...._solver.memory.workspace import Run
from ...advice import warn
from ...design.signals import Signals
from ...plant.modes import at
from ..compiled import CompiledStep
from ..records import Memory
from .anderson import Anderson
from .records import LEAST_VIOLATION, NO_CAUSE, NO_DESCENT, NOT_FINITE, ExtendedFilter, Measure, Progress, Sqp
from .step import MEASURE, sqp_task

_LARGEST_RULE_ERROR = 0.1  # of a mode's size in one substep, which takes a rate of about 1.7 over its length
_CLEAR_VIOLATION = 1e-3  # a plan that misses by less is only slow to settle


def _new_filter(formulation: Any) -> ExtendedFilter:
    found, size = formulation.design.filter, formulation.plant.nx + len(formulation.places)
    _, process, variances = found.noises if found else (None, np.zeros((0, 0)), np.zeros(0))
    own = dict(places=ints(formulation.places), process=np.array(process, order="C"), variances=variances.copy())
    return ExtendedFilter(dict(estimate=size), size=size, **own)


def _new_sqp(formulation: Any, step: Any) -> Sqp:
    plant, tuning, links = formulation.plant, formulation.tuning, formulation.output_links
    nz, ng, nf, seen = (
        formulation.n + plant.nu,
        len(formulation.row_offsets),
        len(tuning["CN"]),
        ~formulation.feeds_through,
    )
    lengths = dict(stage=formulation.horizon + 1, x=plant.nx, y=plant.ny, z=nz, added=plant.nu + plant.ny)
    lengths |= dict(constraint=nz + ng + nf + plant.nx, scratch=nz + ng + nf + plant.nx + 2 * plant.ny)
    weights = np.array([*np.array(tuning["Qy"], ndmin=3), at(tuning["Qy"], -1) * np.outer(seen, seen)])
    return Sqp(
        lengths,
        step=step,
        model=formulation.true_plant._new_model(),
        filter=_new_filter(formulation),
        progress=Progress(),
        most_iterations=tuning["iterations"] or 0,
        ng=ng,
        nf=nf,
        has_output_cost=bool(weights.any()),
        output_weight=weights,
        last_weight=len(weights) - 2,
        output_rows=len(links),
        output_of_row=ints([link.column for link in links]),
        lead_of_row=ints([link.lead for link in links]),
        anderson=Anderson(dict(plan=lengths["stage"] * nz), size=lengths["stage"] * nz),
        is_elastic=True,  # the workspace may be so, from an interrupted step
        reviewed_speed=-1.0,
        current=Measure(lengths),
        trial=Measure(lengths),
    )


class CompiledSqp(CompiledStep):
    formulation: Any

    def __init__(self, formulation: Any, signals: Signals, memory: Memory, job: Job) -> None:
        super().__init__(formulation, signals, memory, job)
        self.task, self.subject = sqp_task, _new_sqp(formulation, self.record)
        self._plant, self._has_warned, self.wants_review = formulation.true_plant, False, self.subject.wants_review.data

    def _signals_data(self, job: Job) -> ProblemData:
        """A copy, to which each QP adds its linearisation."""
        data: Any = job.data
        return ProblemData(rules=data.rules, values=data.values.copy())

    def _points(self) -> np.ndarray:
        """Rows of (x, u, d) along the last iterate."""
        plant, stages, guess = self._plant, self.formulation.horizon + 1, self.record.memory.guess
        added = np.r_[np.zeros(plant.nx), self.subject.added[: plant.nu]]
        d = self.formulation.known_disturbances(self.record.maps.window)
        return np.c_[guess.reshape(stages, -1) + added, d]  # type: ignore[no-any-return]

    def _check_rule(self) -> None:
        """Compare what a Runge-Kutta step does to each mode of the linearisation with what the mode itself does."""
        plant, substeps = self._plant, self._plant._given["substeps"]
        slopes = plant._evaluator.rate(self._points()[:-1])[1][..., : plant.nx]
        z = np.linalg.eigvals(slopes[np.isfinite(slopes).all((1, 2))]) * (plant.dt / substeps)
        with np.errstate(all="ignore"):
            errors = abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], z) - np.exp(z)) / np.maximum(abs(np.exp(z)), 1)
        if not (errors <= _LARGEST_RULE_ERROR).all():
            self._has_warned, fastest = True, abs(z).max() * substeps
            warn(
                f"the Runge-Kutta step is too long: along this plan the plant has a mode as fast as "
                f"{fastest / plant.dt:.3g} a unit of time, which the prediction gets wrong. "
                f"Give NonlinearPlant substeps={np.ceil(fastest):.0f} or more."
            )

    def review(self, has_failed: bool) -> str:
        self.wants_review[0] = 0
        if self._plant._continuous and not self._has_warned:
            self._check_rule()
        read, nx, nu = self.subject.progress.read, self._plant.nx, self._plant.nu
        if not has_failed:
            return ""
        if read("cause") == NOT_FINITE:
            stage = min(read("stage"), self.formulation.horizon)
            x, u, _ = np.split(self._points()[stage], [nx, nx + nu])
            return f"The model or its derivative is NaN or infinite at stage {stage}, where x is {x} and u is {u}."
        if read("cause") == LEAST_VIOLATION:
            return (
                "That holds near the plan that came nearest to the limits: another u_last starts the search elsewhere."
            )
        if read("cause") == NO_CAUSE:
            return ""
        advice = "More weight on the inputs or their rates helps, and so does a looser tol or iterations=k."
        if read("cause") == NO_DESCENT:
            advice = "The model may have a kink or a jump there, or the edge of its domain: smooth it, or add limits."
        if read("violation") > _CLEAR_VIOLATION and (limits := self._pressing_limits()):
            advice = f"It may be that {' or '.join(limits)} cannot be met."
        figures = f"a step of {read('step'):.1e} and a violation of {read('violation'):.1e}"
        return f"The plan did not converge: after {read('iterations')} QPs it has {figures}. {advice}"

    def _pressing_limits(self) -> list[str]:
        """The hard ones that depend on the model, and that had a force or were violated."""
        formulation, found = self.formulation, []
        first_g = formulation.n + self._plant.nu
        for field, place, limit, column, _, _ in formulation.links:
            row = place + dict(x=0, u=formulation.n, g=first_g, gN=first_g + len(formulation.row_offsets))[field]
            if limit in ("x", "y", "gN") and self.subject.weights[row] > 0:
                is_soft = limit != "gN" and any(
                    formulation.tuning[f"{limit}_soft_l{k}"][..., column].all() for k in "12"
                )
                label = column if limit == "gN" else self._plant._label(limit, column)
                sides = (f"{limit}_{side}" for side in ("min", "max"))
                found += [
                    f"{side}[{label}]" for side in sides if column in formulation.traits[side].limited and not is_soft
                ]
        return found

    def convergence(self, run: Run) -> dict[str, float]:
        read = self.subject.progress.read
        if not read("step") and not read("iterations"):
            raise RuntimeError(
                "there is no convergence until the next step, since the controller was copied or redesigned"
            )
        if np.isnan(read("violation")):
            run(MEASURE, np.zeros(1))
        return {name: read(name) for name in ("iterations", "step", "violation")}

    def estimated_output(self) -> np.ndarray:
        added, memory, nx, nu = self.subject.added, self.record.memory, self._plant.nx, self._plant.nu
        point = np.concatenate([memory.estimate[:nx], memory.past[0] + added[:nu], memory.last_d])
        return self._plant._outputs(point[None])[0] + added[nu:]  # type: ignore[no-any-return]
