"""The kernels' rate of arithmetic, beside the most that one core can do."""

import numba

from mpcqp._jit.record import Record, record_at, vecs
from mpcqp._jit.vector import LANES, lane_sum
from mpcqp._jit.views import Vecs2
from mpcqp._linalg.products import FULL, matmul, row_matmul, vecs_for

from .cold import SIZES
from .harness import Report


class Operands(Record):
    out: Vecs2
    left: Vecs2
    right: Vecs2


_operands_at = record_at(Operands)


@numba.njit
def _multiply_adds(address: int, repeats: int) -> float:
    """Twelve independent chains, all in registers."""
    start = _operands_at(address).left[0]
    a, b, c, d, e, f = start[0], start[1], start[2], start[3], start[4], start[5]
    g, h, i, j, k, m, x = start[6], start[7], start[8], start[9], start[10], start[11], start[12]
    for _ in range(repeats):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
        g, h, i, j, k, m = g * x + x, h * x + x, i * x + x, j * x + x, k * x + x, m * x + x
    return lane_sum(a + b + c + d + e + f + g + h + i + j + k + m)


@numba.njit
def _products(address: int, across_lanes: bool, nx: int, nz: int, repeats: int) -> None:
    """P [A B], the first product of a Riccati stage."""
    operands = _operands_at(address)
    for _ in range(repeats):
        if across_lanes:
            matmul(operands.out, None, (operands.left.T, operands.right, nx), None, nx, nz, FULL)
        else:
            row_matmul(operands.out, None, operands.left.scalars, operands.right, nx, vecs_for(nz), nx, FULL)


def _rates(report: Report, nx: int, nu: int) -> list[str]:
    nz, repeats = nx + nu, max(1, 300_000 // (nx * nx * (nx + nu)))
    lanes = Operands(out=vecs(nx, nz), left=vecs(nx, max(nx, 13)), right=vecs(nx, nz))
    width = -(-nz // LANES)
    rows = Operands(out=vecs(nx, width), left=vecs(nx, width), right=vecs(nx, width))
    runs = [
        lambda: _products(lanes.address, True, nx, nz, repeats),
        lambda: _products(rows.address, False, nx, nz, repeats),
        lambda: _multiply_adds(lanes.address, 20_000),
    ]
    for run in runs:
        run()
    flops = [2 * nx * nx * nz * repeats * LANES, 2 * nx * nx * nz * repeats, 2 * 12 * LANES * 20_000]
    return [f"{rate:.0f}" for rate in flops / report.medians(runs) / 1e9]


def arithmetic(report: Report) -> None:
    rows = [[f"{nx}/{nu}", *_rates(report, nx, nu)] for nx, nu in report.each("kernels", SIZES)]
    header = ["nx/nu", "across lanes (tree)", "along rows (serial)", "measured peak"]
    report.table("GFLOP/s of the product P [A B] on one core, not counting padding", header, rows)
