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

from . import cold, controllers, engines, exported, kernels, loops, overheads, plants, stacked, training
from .harness import Report
from .nonlinear.loops import nonlinear_loops
from .soak.run import soak

PARTS = {
    "cold": cold.by_problem,
    "sizes": cold.by_size,
    "growth": cold.growth,
    "loops": loops.closed_loops,
    "plants": plants.published_plants,
    "drop-in": stacked.drop_in,
    "nonlinear": nonlinear_loops,
    "calls": controllers.calls,
    "blocking": controllers.blocking,
    "engines": engines.wall_time,
    "paper": engines.paper_experiment,
    "kernels": kernels.arithmetic,
    "one-shot": overheads.one_shot,
    "batches": overheads.python_and_batches,
    "dask": overheads.dask_batches,
    "training": training.training_step,
    "export": exported.steps_in_c,
    "start-up": overheads.start_up,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run")
    parser.add_argument("--quick", action="store_true", help="few cases and few repeats")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results", help="the folder to write")
    parser.add_argument("command", nargs="?", choices=["soak"], help="verify the answers to seeded problems instead")
    parser.add_argument("--count", type=int, default=1_000_000, help="soak: how many problems")
    parser.add_argument("--first-seed", type=int, default=0, help="soak: the seed of the first")
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="soak: how many share the work")
    options = parser.parse_args(arguments)
    if options.count < 1 or options.processes < 1 or options.first_seed < 0:
        parser.error("--count and --processes must be positive, and --first-seed not negative")
    options.out.mkdir(parents=True, exist_ok=True)
    matplotlib.use("Agg")
    mpcqp.precompile()
    if options.command == "soak":
        seeds = range(options.first_seed, options.first_seed + options.count)
        raise SystemExit(soak(Report(options.out, options.quick, file="soak.md"), seeds, options.processes) > 0)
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
