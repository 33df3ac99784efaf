"""The flat array in which a solution enters and leaves compiled code.

After the header come x, u, costate, mu_x, mu_u and mu_g, each with a row for every stage from 0 to N.
The last row of mu_g is mu_gN.
"""

from functools import lru_cache

import numpy as np

from .._jit.kernel import inline, kernel
from .._jit.record import Record
from .._jit.team import parallel_for
from .._jit.vector import LANES
from .._jit.views import Floats, Vecs, with_width
from .._linalg.transpose import lanes_to_packed
from .._methods.optimality.iterate import Iterate, clear_group
from .._problem.fields import Sizes
from .._riccati.stages import blocks_of

RESIDUALS = ("primal_residual", "dual_residual", "complementarity")
HEADER = ("status", "iterations", "factorisations", "method", "engine", "objective", *RESIDUALS)
HEADER_SIZE = len(HEADER)


class Flat(Record):
    values: Floats
    size: int
    point: Iterate  # the one that is being written


def flat_size(sizes: Sizes) -> int:
    return HEADER_SIZE + (sizes.horizon + 1) * (3 * sizes.nx + 2 * sizes.nu + max(sizes.ng, sizes.nf))


@lru_cache(maxsize=256)
def _places(sizes: Sizes) -> dict[str, tuple[slice, tuple[int, int]]]:
    N, nx, nu, ng, nf = sizes
    places, start = {}, HEADER_SIZE
    for name, width in dict(x=nx, u=nu, costate=nx, mu_x=nx, mu_u=nu, mu_g=max(ng, nf)).items():
        places[name], start = (slice(start, start + (N + 1) * width), (N + 1, width)), start + (N + 1) * width
    return places


def rows_of(flat: np.ndarray, sizes: Sizes, name: str) -> np.ndarray:
    """One of the six arrays, as a view. `flat` may have leading axes."""
    place, shape = _places(sizes)[name]
    return flat[..., place].reshape(flat.shape[:-1] + shape)


@inline
def _arrays_of(point: Iterate, b: int) -> tuple[tuple[Vecs, int], ...]:
    """The six arrays in a block, each with its width."""
    stages, value, mu = point.stages, point.value[b], point.mu[b]
    nx, nu, ng = stages.nx, stages.nu, max(stages.rows.running, stages.ng - stages.rows.running)
    return (value, nx), (value[nx:], nu), (point.costate[b], nx), (mu, nx), (mu[nx:], nu), (mu[nx + nu :], ng)


@kernel
def _write_group(flat: Flat, group: int) -> None:
    count, length, lanes = flat.point.stages.count, flat.point.stages.length, LANES
    first, end = blocks_of(flat.point.stages, group)
    for b in range(first, end):
        t, offset = group * LANES * length + b - first, HEADER_SIZE
        while lanes > 0 and t + (lanes - 1) * length >= count:
            lanes -= 1
        for entries, width in _arrays_of(flat.point, b):
            lanes_to_packed(with_width(flat.values[offset + t * width :], length * width), entries, width, lanes)
            offset += count * width


@kernel
def write_iterate(flat: Flat, point: Iterate) -> None:
    stages, flat.point = point.stages, point
    parallel_for(point.qp.team, _write_group, flat, stages.groups)
    running, terminal, place = stages.rows.running, stages.ng - stages.rows.running, stages.place[stages.count - 1]
    last_row = flat.values[flat.size - max(running, terminal) :]
    for r in range(max(running, terminal)):
        last_row[r] = point.mu.by_lane[place[0], stages.nz + running + r, place[1]] if r < terminal else 0.0


@kernel
def read_iterate(flat: Flat, point: Iterate) -> None:
    stages, running = point.stages, point.stages.rows.running
    for group in range(stages.groups):
        clear_group(point, group)
    b = lane = 0
    for t in range(stages.count):
        successor, previous_lane, b, lane, offset = b + 1, lane, stages.place[t, 0], stages.place[t, 1], HEADER_SIZE
        for entries, width in _arrays_of(point, b):
            for i in range(width):
                entries.by_lane[i, lane] = flat.values[offset + t * width + i]
            offset += stages.count * width
        for i in range(stages.nx if t > 0 else 0):  # each segment ends with a copy of the next one's start
            point.value.by_lane[successor, i, previous_lane] = point.value.by_lane[b, i, lane]
            point.costate.by_lane[successor, i, previous_lane] = point.costate.by_lane[b, i, lane]
    mixed = point.mu.by_lane[b, stages.nz :, lane]
    for r in range(stages.ng - 1, -1, -1):  # the terminal rows come after the running ones
        mixed[r] = mixed[r - running] if r >= running else 0.0
