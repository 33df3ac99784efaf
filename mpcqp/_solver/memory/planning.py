"""The choice of engine, segment length and threads.

It comes from a cost model and never from timing, so that the same input gives the same bits.
Its constants are fitted to cold solves from 2/1 to 60/20 on AMD Zen 4 and Zen 5.
"""

from typing import NamedTuple

from ..._jit.vector import AVX512, LANES
from ..._problem.fields import Sizes
from ..._riccati.layout import Layout, ceil_div, layout_of
from ..._riccati.serial import LONGEST_UNROLLED, unrolled_parts
from ..settings import Settings
from ..threads import numba_threads

_LONGEST_SEGMENT = 96  # longer ones lose accuracy on unstable plants
_LONGEST_ROOT = 40
_LEAST_GAIN, _LEAST_GAIN_ON_WORKQUEUE = 12e-6, 45e-6  # seconds an iteration, for threads to be worth waking
_BLOCK_COST = 1.0 if AVX512 else 0.7  # a block of four lanes, beside one of eight
# The dual method's responses and Gram matrix should fit a second-level cache of a megabyte or two.
_MOST_CANDIDATES, MOST_DUAL_INPUTS = 256, 1024
_INTERIOR_ITERATIONS = 10  # of the cost model's, for a whole solve of a published plant
_ITERATION_SECONDS = 2e-6  # what each takes whatever its size
_ROW_SECONDS = 45e-9  # and for the slacks of a Vec of rows
_MULTIPLY_ADD_SECONDS = 0.5e-9


class Plan(NamedTuple):
    layout: Layout
    levels: list[Layout]
    """The tree's levels, lowest first. None at all means the serial engine."""
    threads: int
    seconds_per_iteration: float
    longest_unrolled: int = LONGEST_UNROLLED


def _serial_stage_ns(nx: int, nu: int) -> float:
    x_width, z_width = ceil_div(nx, LANES), ceil_div(nx + nu, LANES)
    products = nx * nx * z_width + nx * (nx + nu) * (z_width + 1) / 2 + nu * (nx * x_width + nu * z_width / 2)
    return 20 + 14 * nu + 0.2 * products if all(unrolled_parts(nx, nu)) else 80 + 30 * nu + 0.26 * products


def _tree_block_ns(nx: int, nu: int) -> float:
    products = 2.5 * nx**3 + 6 * nx * nx * nu + 2.5 * nx * nu * nu
    out_of_cache = min(2 * nx + nu, 35) / 100
    return _BLOCK_COST * (117 * nu + 6.7 * nx * nx + (0.17 + 0.28 * out_of_cache) * products)


def _method_block_ns(sizes: Sizes) -> float:
    nz = sizes.nx + sizes.nu
    return _BLOCK_COST * (143 + 34 * nz + 3.5 * nz * nz + 70 * sizes.ng)


def _even_layout(count: int, threads: int) -> Layout:
    """Segments that fill the same number of groups on every thread."""
    groups = threads * ceil_div(count, threads * LANES * _LONGEST_SEGMENT)
    return layout_of(count, max(2, ceil_div(count, LANES * groups)))


def _tree_plan(sizes: Sizes, segment_length: int | None, threads: int) -> Plan:
    levels: list[Layout] = []
    count, nx, nu, ns = sizes.horizon + 1, sizes.nx, sizes.nu, 0.0
    while not levels or count > (segment_length or _LONGEST_ROOT):
        layout = layout_of(count, segment_length) if segment_length else _even_layout(count, threads)
        block_ns = _tree_block_ns(nx, nx) if levels else _tree_block_ns(nx, nu) + _method_block_ns(sizes)
        ns += ceil_div(layout.groups, threads) * (layout.length * block_ns + 49 * nx * nx)
        levels.append(layout)
        count = layout.segments
    ns += count * _serial_stage_ns(nx, nx)
    threads = min(threads, levels[0].groups)
    if threads > 1:
        ns += 100 * nx * nx  # reduced stages travel between caches
    return Plan(levels[0], levels, threads, 1e-9 * ns)


def _serial_plan(sizes: Sizes) -> Plan:
    count = sizes.horizon + 1
    layout = layout_of(count, ceil_div(count, LANES * ceil_div(count, LANES * _LONGEST_SEGMENT)))
    ns = count * _serial_stage_ns(sizes.nx, sizes.nu) + layout.groups * layout.length * _method_block_ns(sizes)
    return Plan(layout, [], 1, 1e-9 * ns)


def plan(sizes: Sizes, settings: Settings) -> Plan:
    if settings.engine == "serial":
        return _serial_plan(sizes)
    best = _tree_plan(sizes, settings.segment_length, 1)
    if settings.engine == "auto":
        best = min(_serial_plan(sizes), best, key=lambda option: option.seconds_per_iteration)
    most = min(settings.threads, numba_threads.most()) if settings.threads else numba_threads.available()
    for threads in sorted({min(most, 2**k) for k in range(1, most.bit_length() + 1)} - {1}):
        option = _tree_plan(sizes, settings.segment_length, threads)
        gain = best.seconds_per_iteration - option.seconds_per_iteration
        # The second test starts the pool, which small problems have no reason to do.
        if (
            option.threads > 1
            and gain > _LEAST_GAIN
            and (gain > _LEAST_GAIN_ON_WORKQUEUE or not numba_threads.is_slow_to_enter())
        ):
            best = option
    return best


def dual_limits(sizes: Sizes, settings: Settings, chosen: Plan, rows: int | None) -> tuple[int, int]:
    """How many candidates the dual method has room for, and the multiply-adds of Vecs that it may spend on a solve."""
    if settings.engine == "tree" or settings.method == "active_set" or sizes.horizon * sizes.nu > MOST_DUAL_INPUTS:
        return 0, 0
    all_rows = sizes.horizon * (sizes.nx + sizes.nu + sizes.ng) + sizes.nf
    iteration = chosen.seconds_per_iteration + _ITERATION_SECONDS + _ROW_SECONDS * all_rows / LANES
    rows, seconds = all_rows if rows is None else rows, _INTERIOR_ITERATIONS * iteration
    return min(LANES * ceil_div(rows, LANES), _MOST_CANDIDATES), int(seconds / _MULTIPLY_ADD_SECONDS)
