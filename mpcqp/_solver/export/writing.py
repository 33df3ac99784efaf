"""An export from start to end: check the request, build both files, here or in another process, and write them."""

import os
import pickle
import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..._jit.blueprint import Blueprint
from ..._problem.fields import FIELDS, Structure
from ..._problem.files import write_whole
from ..._problem.problem import Problem, widened
from ..settings import Settings
from .header import header_text
from .interface import Interface, solver_interface
from .linking import memory_size, object_code
from .runtime import Exported, new_exported
from .targets import Target, find_target, python_command

_C_KEYWORDS = (
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline|int|long|register|"
    "restrict|return|short|signed|sizeof|static|struct|switch|typedef|union|unsigned|void|volatile|while"
)
# Nothing grows once it is exported. Room for these to vary costs little; for the matrices it would cost speed too.
VECTORS = frozenset(name for name, field in FIELDS.items() if field.staged and len(field.sizes) == 1)
_CHILD = """
import pathlib, pickle
file = pathlib.Path(sys.argv[1])
file.write_bytes(pickle.dumps(pickle.loads(file.read_bytes()).build()))
"""


class _Order(NamedTuple):
    problem: Problem
    settings: Settings
    name: str
    target: Target
    describe: Callable[[Structure, Exported], Interface] | None

    def build(self) -> tuple[str, bytes]:
        exported = new_exported(self.problem, self.settings)
        interface = (self.describe or solver_interface)(self.problem._structure, exported)
        blueprint = Blueprint(Exported(**vars(exported) | dict(controller=interface.record)))
        header = header_text(self.name, self.target, self.settings, memory_size(blueprint), interface)
        return header, object_code(self.name, self.target, blueprint, interface.sections)

    def build_portably(self) -> tuple[str, bytes]:
        """The width of a Vec is fixed at import, so kernels for any processor need a process of their own."""
        environment = dict(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", NUMBA_BOUNDSCHECK="0")
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "order")
            file.write_bytes(pickle.dumps(self))
            if code := subprocess.run(python_command(_CHILD, str(file)), env=os.environ | environment).returncode:
                raise RuntimeError(f"compiling for {self.target.triple} failed with code {code}: see the error output")
            return pickle.loads(file.read_bytes())  # type: ignore[no-any-return]


def export(
    problem: Problem,
    settings: Settings,
    folder: str | os.PathLike[str],
    name: str,
    target: str | None,
    cpu: str | None,
    describe: Callable[[Structure, Exported], Interface] | None = None,
) -> None:
    """`Solver.export`, or with the interface that `describe` gives in place of the solver's.

    It must pickle, since it is called in the process that builds the object.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_]\w*", name, re.A) or re.fullmatch(_C_KEYWORDS, name):
        raise ValueError(f"name must be a C identifier, such as 'mpc' or 'axis_2', but got {name!r}")
    order = _Order(widened(problem, VECTORS), replace(settings, threads=1), name, find_target(target, cpu), describe)
    if settings.time_limit is not None:
        until = f"{name}_{'step' if describe else 'solve'}_until"
        warnings.warn(f"exported code has no clock for time_limit: give yours to {until}", stacklevel=3)
    Path(folder).mkdir(parents=True, exist_ok=True)
    header, code = order.build() if order.target.is_host else order.build_portably()
    write_whole(Path(folder, f"{name}.o"), code)
    write_whole(Path(folder, f"{name}.h"), header.encode())
