"""The machines that an object can be exported for."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from llvmlite import binding as llvm
from numba.core.registry import cpu_target

from ..._jit.machine import ARCHITECTURES, ARM, X86

_SYSTEMS = {
    r"linux(-gnu)?": "unknown-linux-gnu",
    r"linux-musl": "unknown-linux-musl",
    r"(darwin|macosx?)[\d.]*": "apple-macosx11.0",  # the first on ARM
    r"windows(-msvc[\d.]*)?": "pc-windows-msvc",
    r"windows-gnu(llvm)?|mingw32": "pc-windows-gnu",
}
_BASELINES = {X86: "x86-64", ARM: "generic"}
_TRY_CPU = """
from llvmlite import binding as llvm
llvm.initialize_all_targets(), llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple(sys.argv[1]).create_target_machine(sys.argv[2], codemodel="small")
machine.emit_object(llvm.parse_assembly("define void @f() { ret void }"))
"""


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str = ""
    is_host: bool = False
    """Whether it is the processor that this process has compiled for."""

    @property
    def architecture(self) -> str:
        return self.triple.partition("-")[0]

    def describe(self) -> str:
        if self.cpu == _BASELINES[self.architecture] or (self.cpu, self.features) == ("generic", ""):
            return f"any {self.architecture}"
        if self.is_host:
            return f"that of the exporting machine ({self.cpu}), with all its extensions; name a target for others"
        return f"{self.cpu}, or one with all its extensions"

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        # Position-independent code links into any program or shared library.
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, opt=3, reloc="pic", codemodel="small"
        )


def _full_triple(triple: object) -> str:
    for pattern, system in _SYSTEMS.items():
        match = re.fullmatch(rf"(\w+)(-\w+)?-({pattern})", triple) if isinstance(triple, str) else None
        if match and match[1] in ARCHITECTURES:
            return f"{ARCHITECTURES[match[1]]}-{system}"
    raise ValueError(
        f"target {triple!r} is not supported: give an LLVM triple for Linux, macOS or Windows on x86-64 or ARM64, such "
        "as 'aarch64-unknown-linux-gnu', 'arm64-apple-darwin' or 'x86_64-pc-windows-msvc'"
    )


def python_command(code: str, *arguments: str) -> list[str]:
    """Runs `code` on this process's modules. A plain `python -c` would look in the current folder first."""
    # A relative entry goes last, since the current folder may have changed after this process imported from it.
    paths = sorted(map(str, [Path(__file__).parents[3], *sys.path]), key=os.path.isabs, reverse=True)
    return [sys.executable, "-c", f"import sys; sys.path[:] = {paths!a}\n{code}", *arguments]


def _is_known(triple: str, cpu: object) -> bool:
    """Asked in another process, since LLVM answers by printing, or by aborting."""
    if not (isinstance(cpu, str) and re.fullmatch(r"[\w.-]+", cpu)):
        return False
    trial = subprocess.run(python_command(_TRY_CPU, triple, cpu), capture_output=True)
    return trial.returncode == 0 and not re.search(b"not a recognized|Available CPUs", trial.stderr)


def find_target(target: str | None, cpu: str | None) -> Target:
    host_triple, host_cpu, host_features = cpu_target.target_context.codegen().magic_tuple()
    triple = _full_triple(host_triple if target is None else target)
    if target is None and cpu is None:
        return Target(triple, host_cpu, host_features, is_host=True)
    if cpu is not None and not _is_known(triple, cpu):
        raise ValueError(
            f"cpu must be LLVM's name of a processor for {triple}, such as 'x86-64-v3' or 'cortex-a72', but got {cpu!r}"
        )
    return Target(triple, cpu or _BASELINES[triple.partition("-")[0]])
