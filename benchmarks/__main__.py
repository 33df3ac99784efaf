"""Run the benchmarks, and write their tables and plots."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

import matplotlib
import numba
from llvmlite.binding import get_host_cpu_name

import mpcqp

from . import cold, engines, kernels, loops, overheads, plants
from .harness import Report

PARTS = {
    "cold": cold.by_problem,
    "sizes": cold.by_size,
    "growth": cold.growth,
    "loops": loops.closed_loops,
    "plants": plants.published_plants,
    "engines": engines.wall_time,
    "paper": engines.paper_experiment,
    "kernels": kernels.arithmetic,
    "one-shot": overheads.one_shot,
    "batches": overheads.python_and_batches,
    "start-up": overheads.start_up,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--quick", action="store_true", help="few cases and few repeats")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results", help="the folder to write")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    mpcqp.precompile()
    report = Report(options.out, options.quick)
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "osqp", "piqp", "clarabel", "daqp"))
    report.text(
        f"{platform.system()} on {get_host_cpu_name()}, {os.cpu_count()} cores, threading layer "
        f"{numba.threading_layer()}; Python {platform.python_version()}, {packages}."
    )
    for name in options.only:
        PARTS[name](report)


if __name__ == "__main__":
    main()
