"""Threads, forks, signals, caches and other processors, each in a process of its own."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import mpcqp
from benchmarks.problems import tracking

ROOT, PACKAGE = Path(__file__).parents[1], Path(mpcqp.__file__).parent
LAYERS = pytest.mark.parametrize("layer", ["omp", "workqueue"])
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or a pseudo-terminal")


@pytest.fixture(scope="module", autouse=True)
def filled_cache():
    mpcqp.precompile()


def run(scenario, *, first_on_path=PACKAGE.parent, stderr=subprocess.PIPE, **variables):
    """Run a function of scenarios.py, and return what it printed."""
    path = os.pathsep.join(map(str, [first_on_path, ROOT]))
    environment = {name: value for name, value in (os.environ | variables).items() if value is not None}
    command = [sys.executable, ROOT / "tests" / "scenarios.py", scenario]
    result = subprocess.run(
        command, env=environment | dict(PYTHONPATH=path), stdout=subprocess.PIPE, stderr=stderr, text=True, timeout=600
    )
    assert result.returncode == 0, f"{result.stdout}\n{result.stderr}"
    return result.stdout.strip()


@LAYERS
@pytest.mark.parametrize(
    "scenario", ["threads", "spawn", "global_state", *(pytest.param(s, marks=POSIX) for s in ("fork", "interrupt"))]
)
def test_on_each_threading_layer(scenario, layer):
    if layer == "omp":
        pytest.importorskip("numba.np.ufunc.omppool", exc_type=ImportError)
    assert run(scenario, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="3") == layer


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


def copy_of_package(folder, **options):
    return shutil.copytree(PACKAGE, folder / "mpcqp", **options)


@pytest.mark.slow
@POSIX
def test_no_writable_cache_and_the_notice(tmp_path):
    package = copy_of_package(tmp_path, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "_methods" / "__pycache__").write_text("a file stops even root from making this folder")
    nowhere = dict(HOME="/dev/null", XDG_CACHE_HOME="/dev/null/cache", NUMBA_CACHE_DIR=None)
    reader, terminal = os.openpty()
    assert run("first_input", first_on_path=tmp_path, stderr=terminal, **nowhere) == "-1.0"
    assert os.read(reader, 4096).count(b"compiling") == 1
    assert not list(tmp_path.rglob("*.nbi"))
    os.close(reader)
    os.close(terminal)


@pytest.mark.slow
def test_an_edited_kernel_is_not_served_from_the_cache(tmp_path):
    kernels = copy_of_package(tmp_path) / "_methods" / "model.py"
    assert run("first_input", first_on_path=tmp_path) == "-1.0"
    kernels.write_text(kernels.read_text("utf-8").replace("model.x0[i] = data[i]", "model.x0[i] = -data[i]"), "utf-8")
    assert run("first_input", first_on_path=tmp_path) == "1.0"


def test_a_damaged_cache_is_replaced(tmp_path):
    files = list(copy_of_package(tmp_path).rglob("entry.run_team*.nb[ic]"))
    if not files:
        pytest.skip("the cache is kept outside the package")
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    assert int(run("count_compilations", first_on_path=tmp_path)) > 0
    assert run("count_compilations", first_on_path=tmp_path) == "0"


@pytest.mark.slow
def test_processor_without_avx(tmp_path):
    generic = dict(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert run("random_problems", **generic) == "4"
    assert run("count_compilations", **generic) == "0"


@pytest.mark.slow
def test_with_bounds_checks(tmp_path):
    """The checks see an access outside an array, but not one that strays to another row of the same array."""
    checked = dict(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert run("properties", **checked) == "passed"
    with pytest.raises(AssertionError, match="out of bounds"):
        run("overrun", **checked)
