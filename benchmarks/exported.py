"""The step of an exported solver, called from C, beside the same step in Python."""

import re
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import mpcqp

from .harness import Report, duration
from .loops import HORIZON, NOISE, best_replay, our_steps, visits_of
from .problems import FAMILIES, Fields


def replay_in_c(folder: Path, visits: list[Fields], compiler: str = "cc", runner: str = "") -> tuple[np.ndarray, ...]:
    """The inputs, and the time of each step at its best of three, from the export in `folder`."""
    source = Path(__file__).with_name("replay.c")
    subprocess.run([*compiler.split(), "-O2", "-I.", source, "mpc.o", "-lm", "-o", "replay"], cwd=folder, check=True)
    stream = b"".join(np.asarray(value, float).tobytes() for visit in visits for value in visit.values())
    command = [*runner.split(), str(folder / "replay"), *["q"] * ("q" in visits[0])]
    outputs = [subprocess.run(command, input=stream, stdout=subprocess.PIPE, check=True).stdout for _ in range(3)]
    rows = np.frombuffer(b"".join(outputs)).reshape(3, len(visits), -1)
    return rows[0, :, :-1], rows[:, :, -1].min(0)


def steps_in_c(report: Report) -> None:
    if not shutil.which("cc"):
        report.text("Timing an exported solver needs a C compiler.")
        return
    rows = []
    for name in report.each("export", ["pendulum"] if report.quick else NOISE):
        fields, visits = FAMILIES[name](HORIZON), visits_of(name, 10 if report.quick else 100)
        python_times, python_inputs = best_replay(report, partial(our_steps, fields, visits))
        with tempfile.TemporaryDirectory() as folder:
            mpcqp.Solver(mpcqp.Problem(**fields)).export(folder)
            inputs, times = replay_in_c(Path(folder), visits)
            memory = int(re.findall(r"#define MPC_MEMORY (\d+)", Path(folder, "mpc.h").read_text())[0])
            sizes = [f"{size / 1000:.0f} kB" for size in (Path(folder, "mpc.o").stat().st_size, memory)]
        cells = [f"{duration(own.mean())} / {duration(own.max())}" for own in (times, python_times)]
        rows.append([name, *cells, f"{abs(inputs - python_inputs).max():.0e}", *sizes])
    header = ["problem", "C", "Python", "the inputs differ by", "mpc.o", "MPC_MEMORY"]
    report.table(f"An exported solver at N = {HORIZON}: mean / slowest step", header, rows)
