"""Runs Python in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import mpcqp

ROOT, PACKAGE = Path(__file__).parents[2], Path(mpcqp.__file__).parent
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or a pseudo-terminal")


def run(scenario, **options):
    """Run a function of scenarios.py, and return what it printed."""
    return python(ROOT / "tests" / "support" / "scenarios.py", scenario, **options)


def python(*arguments, first_on_path=PACKAGE.parent, stderr=subprocess.PIPE, **variables):
    path = os.pathsep.join(
        map(
            str,
            [
                first_on_path,
                ROOT,
                *(ROOT / "tests" / folder for folder in ("support", "methods", "solver", "stacked", "nonlinear")),
            ],
        )
    )
    environment = {
        name: value
        for name, value in (os.environ | dict(NUMBA_NUM_THREADS="3") | variables).items()
        if value is not None
    }
    command = [sys.executable, *arguments]
    result = subprocess.run(
        command, env=environment | dict(PYTHONPATH=path), stdout=subprocess.PIPE, stderr=stderr, text=True, timeout=600
    )
    assert result.returncode == 0, f"{result.stdout}\n{result.stderr}"
    return result.stdout.strip()
