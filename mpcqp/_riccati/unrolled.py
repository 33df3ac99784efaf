"""Algorithms 1 and 2 for given sizes. They compute what `recursions.py` does, with every loop but that over t unrolled.

A matrix is a list of rows, and a row is a list of Vecs. Of a symmetric one, only the lower triangle is kept.
"""

import math
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

from .._jit.tracing import Symbol, TracedTask, loop, unless
from .._jit.vector import LANES
from .._linalg.transpose import transposed
from .factors import Serial
from .layout import ceil_div
from .stages import JITTER, REPLACEMENT_PIVOT, SINGULAR_PIVOT

Row = list[Symbol]


def _entry(row: Row, i: int) -> Symbol:
    return row[i // LANES].lane(i % LANES)


def _sum(base: Symbol | None, pairs: Iterable[tuple[Symbol, Symbol]], chains: int = 1) -> Symbol:
    """`base` plus the products. Where the next stage waits for the sum, two chains halve the wait."""
    sums = [base, None][:chains]
    for k, (left, right) in enumerate(pairs):
        before = sums[k % chains]
        sums[k % chains] = left * right if before is None else before + left * right
    first, *others = (total for total in sums if total is not None)
    return sum(others, first)


def _look_ahead(nx: int, nz: int, F: Any, H: Any, P: Any) -> list[Row]:
    """M = H + F' P F. The last columns come first, since the elimination starts there."""
    M: list[Row] = [[] for _ in range(nz)]
    for v in reversed(range(ceil_div(nz, LANES))):
        PF = [_sum(None, ((P.scalars[max(i, k), min(i, k)], F[k, v]) for k in range(nx))) for i in range(nx)]
        for i in reversed(range(LANES * v, nz)):
            M[i].insert(0, _sum(H[i, v], ((F.scalars[k, i], PF[k]) for k in range(nx))))
    return M


def _store_symmetric(target: Any, lower: list[Row]) -> None:
    builder, size = lower[0][0].builder, len(lower)
    for first in range(0, size, LANES):
        tile = [lower[min(i, size - 1)] for i in range(first, first + LANES)]
        for v in range(first // LANES + 1):
            for lane, column in enumerate(transposed(builder, [row[v].value for row in tile])[: size - LANES * v]):
                mirrored = Symbol(builder, column)
                if LANES * v == first:  # on the diagonal, a row keeps its own first entries
                    mirrored = mirrored.blend(tile[lane][v], range(lane + 1))
                target[LANES * v + lane, first // LANES] = mirrored
            for i in range(first, min(first + LANES, size) if LANES * v < first else 0):
                target[i, v] = lower[i][v]


def _factor(nx: int, nu: int, serial: Any, end: Symbol) -> None:
    """Algorithm 1, for the stages before `end`."""
    nz, stages = nx + nu, serial.stages
    x_width, z_width = ceil_div(nx, LANES), ceil_div(nz, LANES)
    F, H, P = serial.F.shaped(nx, z_width), serial.H.shaped(nz, z_width), serial.P.shaped(nx, x_width)
    all_gains, all_input_rows = serial.gains.shaped(nu, z_width), serial.input_rows.shaped(nu, z_width)
    inverse_pivots, place, weights = serial.inverse_pivot.shaped(nu), stages.place.shaped(2), stages.weight.by_lane
    F_slot, H_slot, curvature, proximal = serial.F_slot, serial.H_slot, stages.curvature, stages.proximal
    count = stages.count

    def replaced(pivot: Symbol, typical: Symbol, scale: Symbol) -> Symbol:
        serial.set_flag("singular")
        return typical * REPLACEMENT_PIVOT + abs(scale) * SINGULAR_PIVOT + abs(pivot)

    with loop(end, backwards=True) as t:
        M = _look_ahead(nx, nz, F[F_slot[t]], H[H_slot[t]], P[t + 1])
        weight, gains, input_rows = weights[place[t, 0], :, place[t, 1]], all_gains[t], all_input_rows[t]
        for j in range(nu):
            for v, entries in enumerate(M[nx + j]):
                input_rows[j, v] = entries
        # An input that is fixed, or comes at the last stage, has an infinite pivot and so no gain.
        diagonal, inverse = _entry(M[-1], nz - 1), None
        for j in reversed(range(nu)):
            i, row, typical = nx + j, M[nx + j], curvature[nx + j]
            pivot = diagonal + (t + 1 < count).choose(weight[i] + proximal * typical, math.inf)
            if inverse:  # the last input's share comes ahead of its row, so that the divisions follow closely
                pivot += _entry(M[i + 1], i) * _entry(M[i + 1], i) * inverse
            scale, diagonal = input_rows.scalars[j, i] + typical, _entry(M[i - 1], i - 1)
            pivot = unless(pivot < scale * SINGULAR_PIVOT, pivot, partial(replaced, pivot, typical, scale))
            inverse_pivots[t, j] = inverse = -1.0 / pivot
            for v in range(ceil_div(i, LANES)):
                gain = row[v] * inverse
                gains[j, v] = gain.blend(0.0, range(i - LANES * v, LANES)) if i < LANES * (v + 1) else gain
                for k in reversed(range(max(nx, LANES * v), i)):
                    M[k][v] += _entry(row, k) * gain
        for i in range(nx):  # what is left of the states' rows is P
            diagonal = M[i][-1] * JITTER + weight[i]
            for v, entries in enumerate(M[i]):
                M[i][v] = _sum(entries, ((gains.scalars[j, i], M[nx + j][v]) for j in reversed(range(nu))))
            M[i][-1] = M[i][-1].blend(M[i][-1] + diagonal, [i % LANES])
        _store_symmetric(P[t], M[:nx])


def _backward(nx: int, nu: int, serial: Any) -> None:
    """The linear terms p and k, which the paper leaves out."""
    stages, x_width, z_width = serial.stages, ceil_div(nx, LANES), ceil_div(nx + nu, LANES)
    all_F, P, all_gains = serial.F.shaped(nx, z_width), serial.P.shaped(nx, x_width), serial.gains.shaped(nu, z_width)
    gradient, defect = serial.gradient.shaped(z_width), serial.defect.shaped(x_width)
    costate, k, F_slot, count = serial.costate.shaped(x_width), serial.k.shaped(nu), serial.F_slot, stages.count
    p = [costate[count, v] for v in range(x_width)]
    with loop(count, p, backwards=True) as t:
        F, later, gains, drift = all_F[F_slot[t]], P[t + 1], all_gains[t], defect[t].scalars
        slope = [_sum(None, ((drift[i], later[i, v]) for i in range(nx)), 2) + p[v] for v in range(x_width)]
        slopes = [_entry(slope, i) for i in range(nx)]
        g = [_sum(gradient[t, v], ((slopes[i], F[i, v]) for i in range(nx)), 2) for v in range(z_width)]
        pulls: dict[int, Symbol] = {}
        for j in reversed(range(nu)):
            k[t, j] = pulls[j] = _sum(_entry(g, nx + j), ((gains.scalars[i, nx + j], pulls[i]) for i in pulls))
        for v in range(x_width):
            costate[t, v] = p[v] = _sum(g[v], ((pulls[j], gains[j, v]) for j in pulls))


def _forward(nx: int, nu: int, serial: Any) -> None:
    """Algorithm 2."""
    stages, x_width, z_width = serial.stages, ceil_div(nx, LANES), ceil_div(nx + nu, LANES)
    all_F, P = serial.F_transposed.shaped(nx + nu, x_width), serial.P.shaped(nx, x_width)
    all_z, defect, costate = serial.z.shaped(z_width), serial.defect.shaped(x_width), serial.costate.shaped(x_width)
    all_gains, k, inverse_pivot = serial.gains.shaped(nu, z_width), serial.k.shaped(nu), serial.inverse_pivot.shaped(nu)
    F_slot, x = serial.F_slot, [all_z[0, v] for v in range(x_width)]
    with loop(stages.count, x) as t:
        F, gains, z, own = all_F[F_slot[t]], all_gains[t].scalars, [_entry(x, i) for i in range(nx)], P[t]
        for v in range(x_width):
            all_z[t, v] = x[v]
        for j in range(nu):
            feedback = _sum(k[t, j] * inverse_pivot[t, j], ((gains[j, i], z[i]) for i in range(nx)), 2)
            z.append(_sum(feedback, ((gains[j, i], z[i]) for i in range(nx, nx + j))))
            all_z.scalars[t, nx + j] = z[-1]
        for v in range(x_width):
            unforced = _sum(defect[t, v], ((z[i], F[i, v]) for i in range(nx)), 2)
            x[v] = _sum(unforced, ((z[i], F[i, v]) for i in range(nx, nx + nu)))
            costate[t, v] = _sum(costate[t, v], ((z[i], own[i, v]) for i in range(nx)), 2)


def _solve(nx: int, nu: int, serial: Any, _: Symbol) -> None:
    _backward(nx, nu, serial)
    _forward(nx, nu, serial)


@global_compiler_lock  # or two threads might each define the symbol
@cache
def unrolled_factor(nx: int, nu: int) -> TracedTask:
    return TracedTask(f"mpcqp.factor_{nx}_{nu}", Serial, partial(_factor, nx, nu))


@global_compiler_lock
@cache
def unrolled_solve(nx: int, nu: int) -> TracedTask:
    return TracedTask(f"mpcqp.solve_{nx}_{nu}", Serial, partial(_solve, nx, nu))
