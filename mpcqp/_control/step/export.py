"""A controller as a C header and an object file: an exported solver, with the kernels of a step around it."""

import re
import textwrap
from typing import Any, NamedTuple

import numpy as np

from ..._jit.record import ints
from ..._problem.fields import Structure
from ..._problem.problem import Problem, widened
from ..._solver.export.header import VERBATIM
from ..._solver.export.interface import OUTCOMES, POINTER, Constant, Definition, Function, Interface, Reader, Section
from ..._solver.export.runtime import Exported
from ..._solver.export.writing import VECTORS
from ..._solver.settings import Settings
from ..design.design import Design
from ..design.signals import CHANNELS, LIMITS, SIGNALS, Signals
from ..design.tuning import WEIGHTS_OF, weights_of
from ..formulation.formulation import Formulation
from ..plant.base import AnyPlant
from .building import new_memory
from .compiled import CompiledStep
from .from_c import ExportedController, c_step
from .kinds import compile_step, formulate
from .records import ROOM, WIDTH

_INTRODUCTION = """\
a model predictive controller, exported by mpcqp. Link with mpc.o from the same export, and with the C
library (-lm).

    static char memory[MPC_MEMORY];
    mpc_solver *solver = mpc_init(memory);           again, to reset it
    mpc_signals signals = {{0}};
    signals.{example}.values = row, signals.{example}.rows = 1;
    if (mpc_step(solver, {measured}, &signals, u) == MPC_SOLVED)    once each sample
        apply(u);

{names}"""
_OUTCOMES = dict(
    SOLVED="optimal, to the tolerance",
    INFEASIBLE="the hard limits cannot be met",
    UNBOUNDED="the cost falls for ever",
    ITERATION_LIMIT="stopped at max_iter",
    TIME_LIMIT="only from mpc_step_until",
    INACCURATE="the tolerance could not be met",
    BAD_VALUE="NaN or an infinity that makes no sense, or a limit on a component that had none",
    CROSSED_BOUNDS="a lower limit exceeds its upper one; the signals were taken, so give better ones",
    BAD_ARGUMENT="the measurement or u is NULL, or a signal has too few or too many rows",
)
_SIGNALS = """What may come with a step, in the plant's own units. Where values is NULL, the old ones stay in force. \
Otherwise they are copied: row-major, with row 0 for this sample. They advance by a row at each step, and the last \
holds for ever. A limit of 1e20 or more in size is infinite. The lengths of the arrays cannot be checked."""
_SIGNAL_TYPE = "typedef struct {\n    const double *values;\n    long long rows;\n} mpc_signal;"
_STEP = """One sample: from {measured}, to the input u[MPC_NU]. signals may be NULL. After a status other than \
MPC_SOLVED, {failure}. A refusal counts no sample and leaves u as it is."""
_FALLS_BACK = "u is the next input of the last plan, or else the last input, within the limits"
_STOPS = "u is left as it is, and the step does not count as a sample"
_STEP_UNTIL = "The same, but after each iteration expired(context) says whether time is up, by your own clock."
_SIZES = dict(x="MPC_NX", y="MPC_NY", u="MPC_NU", rate="MPC_NU", d="MPC_ND", gN="MPC_NF")


class Snapshot(NamedTuple):
    """It pickles, since another process may have to build the object."""

    design: Design
    signals: Signals
    start: tuple[np.ndarray, np.ndarray]
    horizon: int
    settings: Settings
    falls_back: bool

    def _formulation(self) -> Formulation:
        """C cannot allocate more later, so every signal gets room for a preview."""
        traits = self.design.traits | {name: self.design.traits[name]._replace(varies=True) for name in SIGNALS}
        return formulate(self.design._replace(traits=traits), self.horizon, self.settings)

    def problem(self) -> Problem:
        return widened(self._formulation().problem(), VECTORS)

    def _is_offered(self, name: str) -> bool:
        traits = self.design.traits[name]
        if name in WEIGHTS_OF:
            return bool(weights_of(name, self.design.tuning).any()) and not traits.steered
        return bool(traits.limited) or (name in SIGNALS and self.design.origins[name].size > 0)

    def interface(self, _: Structure, exported: Exported) -> Interface:
        formulation, plant, found = self._formulation(), self.design.plant, self.design.filter
        signals = {name: signal._replace(first_sample=0) for name, signal in self.signals.items()}
        step = compile_step(formulation, signals, new_memory(formulation, *self.start), exported.job)
        offered = [name for name in CHANNELS if self._is_offered(name)]
        limited = np.zeros((len(CHANNELS), max(entry[WIDTH] for entry in step.entries.values())), np.int64)
        for name in LIMITS:
            limited[CHANNELS.index(name), list(self.design.traits[name].limited)] = 1
        fields = dict(offered=ints([CHANNELS.index(name) for name in offered]), count=len(offered), limited=limited)
        controller = ExportedController(
            step=step.record, task=step.task, subject=step.subject, falls_back=self.falls_back, **fields
        )
        names = VERBATIM + "\n".join(_listed(plant, kind) for kind in ("states", "inputs", "outputs")) + VERBATIM
        introduction = _INTRODUCTION.format(example=offered[0], measured="y" if found else "x", names=names)
        introduction += f"\nSample:    {plant.dt:g}" if plant.dt else ""
        outcomes = [code._replace(comment=_OUTCOMES[code.name]) for code in OUTCOMES if code.name in _OUTCOMES]
        return Interface(introduction, outcomes, self._sections(step, offered), controller)

    def _sections(self, step: CompiledStep, offered: list[str]) -> list[Section]:
        plant, observed = self.design.plant, bool(self.design.filter)
        sizes = [
            Constant("HORIZON", self.horizon, "samples"),
            Constant("NX", plant.nx, "the plant's states"),
            Constant("NU", plant.nu, "inputs"),
            Constant("NY", plant.ny, "outputs"),
            Constant("ND", len(plant.d_op), "known disturbances"),
            Constant("NF", len(self.design.tuning["CN"]), "rows of the terminal set"),
        ]
        fields = {"u_last": "[MPC_NU]: the input really applied, if not the one returned; rows is not read"}
        for name in offered:
            fields[name] = f"[at most {step.entries[name][ROOM]}][{_SIZES[name.split('_')[0]]}]"
        lines = "".join(f"    mpc_signal {name + ';':9} /* {comment} */\n" for name, comment in fields.items())
        types = Definition("signal", _SIGNAL_TYPE), Definition("signals", f"typedef struct {{\n{lines}}} mpc_signals;")
        measured = "the measured outputs y[MPC_NY], where NaN is a missed one" if observed else "the state x[MPC_NX]"
        about_step = _STEP.format(measured=measured, failure=_FALLS_BACK if self.falls_back else _STOPS)
        arguments = (f"{POINTER}{'y' if observed else 'x'}", "const mpc_signals *signals", "double *u")
        until = ("int (*expired)(void *context)", "void *context")
        memory: Any = step.memory
        estimate = Reader("estimate", POINTER, memory.estimate, "[MPC_NX]: the state at the last step")
        plan = Reader("plan", POINTER, memory.plan, "[MPC_HORIZON][MPC_NU]: of the last step that was solved")
        return [
            Section("Sizes.", [*sizes]),
            Section(_SIGNALS, [*types]),
            Section(about_step, [Function("step", c_step, (*arguments, 0, 0), "")]),
            Section(_STEP_UNTIL, [Function("step_until", c_step, (*arguments, *until), "")]),
            Section("What the steps have found, in the plant's own units.", [estimate, plan]),
        ]


def _listed(plant: AnyPlant, kind: str) -> str:
    """Without anything that could end a comment, or that a compiler might not read."""
    plain = ", ".join(re.sub(r"[^\w \[\]().%+-]", "_", name, flags=re.A) for name in getattr(plant, kind))
    return textwrap.fill(plain, 110, initial_indent=f"{kind.title()}:".ljust(11), subsequent_indent=" " * 11)
