"""Threads, forks, signals, caches and other processors, each in a process of its own."""

import os
import re
import shutil
import threading

import numba
import numpy as np
import pytest
from processes import PACKAGE, POSIX, ROOT, python, run

import mpcqp
from benchmarks.problems import tracking

LAYERS = pytest.mark.parametrize("layer", ["omp", "workqueue"])


@pytest.fixture(scope="module", autouse=True)
def filled_cache():
    mpcqp.precompile()


@LAYERS
@pytest.mark.parametrize(
    "scenario", ["threads", "spawn", "global_state", *(pytest.param(s, marks=POSIX) for s in ("fork", "interrupt"))]
)
def test_on_each_threading_layer(scenario, layer):
    if layer == "omp":
        pytest.importorskip("numba.np.ufunc.omppool", exc_type=ImportError)
    assert run(scenario, NUMBA_THREADING_LAYER=layer) == layer


LATE_IMPORT = """
import os, numba
numba.get_num_threads()
if os.fork():
    print(os.waitstatus_to_exitcode(os.wait()[1]))
else:
    from scenarios import parallel_solve
    parallel_solve()
"""


@POSIX
def test_a_forked_child_that_is_the_first_to_import():
    pytest.importorskip("numba.np.ufunc.omppool", exc_type=ImportError)
    assert python("-c", LATE_IMPORT, NUMBA_THREADING_LAYER="omp") == "0"


def test_the_start_method_stays_open():
    assert run("start_method_stays_open") == "spawn"


def test_without_the_jit_the_error_says_so():
    with pytest.raises(AssertionError, match=r"RuntimeError: .*unset NUMBA_DISABLE_JIT"):
        python("-c", "import mpcqp; mpcqp.solve(mpcqp.Problem(1, 1, horizon=1))", NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize("lost", ["codegen.JITCodeLibrary", "compiler.compile_extra"])
def test_a_numba_that_has_changed_inside_is_named_with_the_tested_ones(lost, tmp_path):
    (bounds,) = re.findall(r'"numba(>=[\d.]+,<[\d.]+)"', (ROOT / "pyproject.toml").read_text())
    program = f"import numba.core.registry; del numba.core.{lost}; import mpcqp; mpcqp.Problem(1, 1, horizon=1)"
    with pytest.raises(AssertionError, match=f"with numba {numba.__version__}. It is tested with .*{bounds}"):
        python("-c", program, NUMBA_CACHE_DIR=str(tmp_path))


def test_a_shared_solver_is_refused_not_corrupted():
    solver = mpcqp.Solver(mpcqp.Problem(**tracking(5000)))
    expected, outcomes = solver.solve(False).u, []

    def work():
        for _ in range(20):
            try:
                outcomes.append(np.array_equal(solver.solve(False).u, expected))
            except RuntimeError as error:
                outcomes.append("in use by another thread" in str(error))

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert outcomes == [True] * 60


def test_a_filled_cache_is_used_for_every_size_and_form():
    assert run("count_compilations") == "0"


def test_optional_packages_are_not_needed():
    assert "plotting needs matplotlib" in run("without_extras")


def copy_of_package(folder, *left_out):
    being_written = "*.tmp.*", "*.pyc.*"  # by a test in another process
    return shutil.copytree(PACKAGE, folder / "mpcqp", ignore=shutil.ignore_patterns(*being_written, *left_out))


@pytest.mark.slow
@POSIX
def test_no_writable_cache_and_the_notice(tmp_path):
    package = copy_of_package(tmp_path, "__pycache__")
    for layer in ("_solver", "_problem"):
        (package / layer / "__pycache__").write_text("a file stops even root from making this folder")
    nowhere = dict(HOME="/dev/null", XDG_CACHE_HOME="/dev/null/cache", NUMBA_CACHE_DIR=None)
    reader, terminal = os.openpty()
    assert run("first_input", first_on_path=tmp_path, stderr=terminal, **nowhere) == "-1.0"
    assert os.read(reader, 4096).count(b"compiling") == 1
    assert not list(tmp_path.rglob("*.nbi"))
    os.close(reader)
    os.close(terminal)


@pytest.mark.slow
def test_an_edited_kernel_is_not_served_from_the_cache(tmp_path):
    kernels = copy_of_package(tmp_path) / "_methods" / "qp.py"
    assert run("first_input", first_on_path=tmp_path) == "-1.0"
    kernels.write_text(kernels.read_text("utf-8").replace("qp.x0[i] = data[i]", "qp.x0[i] = -data[i]"), "utf-8")
    assert run("first_input", first_on_path=tmp_path) == "1.0"


def cut_short(content):
    return content[:40]


def zeroed(content):
    """In the machine code, where the file still unpickles."""
    start = content.find(b"\x7fELF") + 64 if b"\x7fELF" in content else len(content) // 8
    return content[:start] + bytes(256) + content[start + 256 :]


@pytest.mark.parametrize(("pattern", "damage"), [("*.nb[ic]", cut_short), ("*.nbc", zeroed)])
def test_a_damaged_cache_is_replaced(pattern, damage, tmp_path):
    files = list(copy_of_package(tmp_path).rglob(f"entry.run_team{pattern}"))
    if not files:
        pytest.skip("the cache is kept outside the package")
    for file in files:
        file.write_bytes(damage(file.read_bytes()))
    assert int(run("count_compilations", first_on_path=tmp_path)) > 0
    assert run("count_compilations", first_on_path=tmp_path) == "0"


@pytest.mark.slow
def test_processor_without_avx():
    generic = dict(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert run("random_problems", **generic) == "4"
    assert run("count_compilations", **generic) == "0"


@pytest.mark.slow
def test_with_bounds_checks(tmp_path):
    """The checks see an access outside an array, but not one that strays to another row of the same array."""
    checked = dict(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert run("properties", **checked) == "passed"
    with pytest.raises(AssertionError, match="out of bounds"):
        run("overrun", **checked)
