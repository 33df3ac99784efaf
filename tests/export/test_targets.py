"""Exports for other machines. They need the tools that .ci/run installs, and compile the solver once more."""

import re

import numpy as np
import pytest
from c_solver import shell

import mpcqp
from benchmarks.exported import replay_in_c
from benchmarks.loops import HORIZON, our_steps, visits_of
from benchmarks.problems import FAMILIES

pytestmark = pytest.mark.slow
# What a compiler may call of its own accord. The C libraries of all three systems have these.
C_LIBRARY = {"memset", "memcpy", "memmove", "bzero", "sqrt", "log", "log2", "exp", "exp2", "pow", "floor", "ceil"}
C_LIBRARY |= {"__bzero", "__chkstk", "___chkstk_ms", "_fltused"}
ARM = "aarch64-linux-gnu-gcc -static", "qemu-aarch64-static -cpu cortex-a53"


def export(name, folder, target, cpu=None, **settings):
    mpcqp.Solver(mpcqp.Problem(**FAMILIES[name](HORIZON)), **settings).export(folder, target=target, cpu=cpu)


@pytest.mark.parametrize(
    ("name", "target", "cpu", "compiler", "runner", "settings"),
    [
        ("corridor", "aarch64-unknown-linux-gnu", None, *ARM, {}),
        ("tracking", "aarch64-linux-gnu", "cortex-a53", *ARM, dict(engine="tree", method="interior_point")),
        # These processors stop at the first instruction that they lack.
        ("masses", "x86_64-unknown-linux-gnu", None, "cc", "qemu-x86_64-static -cpu Opteron_G1", {}),
        ("pendulum", None, "x86-64-v3", "cc", "qemu-x86_64-static -cpu Haswell", {}),
    ],
)
def test_a_closed_loop_gives_the_inputs_of_python(name, target, cpu, compiler, runner, settings, tmp_path):
    export(name, tmp_path, target, cpu, **settings)
    visits = visits_of(name, 30)
    expected = [step() for step in our_steps(FAMILIES[name](HORIZON), visits)]
    np.testing.assert_allclose(replay_in_c(tmp_path, visits, compiler, runner)[0], expected, atol=1e-6)
    code = shell("llvm-objdump -d mpc.o", tmp_path)
    assert (b"vfmadd" in code) == (cpu == "x86-64-v3")
    assert re.search(rb"ldmxcsr|msr\s+FPCR", code, re.I), "subnormals are not flushed"


@pytest.mark.parametrize(
    ("target", "kind"),
    [
        (None, None),
        ("aarch64-unknown-linux-musl", "elf64-littleaarch64"),
        ("x86_64-apple-darwin", "mach-o 64-bit x86-64"),
        ("arm64-apple-darwin", "mach-o arm64"),
        ("x86_64-pc-windows-msvc", "coff-x86-64"),
        ("x86_64-w64-mingw32", "coff-x86-64"),
        ("aarch64-pc-windows-msvc", "coff-arm64"),
    ],
)
def test_an_object_needs_only_the_c_library_and_has_no_state(target, kind, tmp_path):
    export("pendulum", tmp_path, target)
    sections = shell("llvm-objdump -h mpc.o", tmp_path).decode()
    assert kind is None or f"file format {kind}" in sections
    assert not re.search(r" (\.|__)t?(data|bss|common) +0*[1-9a-f]", sections)
    symbols = [line.split()[:2] for line in shell("llvm-nm -P mpc.o", tmp_path).decode().splitlines()]
    if "apple" in str(target):
        symbols = [(name.removeprefix("_"), letter) for name, letter in symbols]
    assert {name for name, letter in symbols if letter == "U"} <= C_LIBRARY
    declared = set(re.findall(r"^\w[\w *]*?(mpc_\w+)\(.*\);", (tmp_path / "mpc.h").read_text(), re.M))
    # Windows merges equal constants by these names.
    assert {name for name, letter in symbols if letter in "TRWVC" and not re.match(r"__(real|.mm)@", name)} == declared
