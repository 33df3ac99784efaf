"""An LDL' factorisation that grows and shrinks by one row at a time."""

from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.vector import LANES, LOG_LANES, lane_numbers, lane_of, splat, where
from .._jit.views import Vecs, Vecs2, vecs_from, with_width
from .products import vecs_for
from .transpose import rows_to_lanes


class Ldl(Record):
    size: int
    columns: Vecs2 = shape("size", "width")  # of L, with zeros on and above the diagonal, and after the end
    pivots: Vecs = shape("width")  # D
    scratch: Vecs = shape("scratch")


def new_ldl(capacity: int) -> Ldl:
    width = (capacity // LANES + 1) | 1  # room to read past the end, and an odd stride to spread over the cache
    return Ldl(dict(size=capacity, width=width, scratch=max(width, LANES)))


@kernel
def solve_lower(ldl: Ldl, x: Vecs) -> None:
    """In place. `x` must be finite up to a whole Vec. Each Vec is finished in a register, and then passed on."""
    size, width = ldl.size, vecs_for(ldl.size)
    for v in range(width):
        first, even, odd = LANES * v, x[v], splat(0.0)
        for k in range(0, first, 2):
            even, odd = even - x.scalars[k] * ldl.columns[k, v], odd - x.scalars[k + 1] * ldl.columns[k + 1, v]
        total = even + odd
        for lane in range(LANES - 1):
            if first + lane < size:
                total -= lane_of(total, lane) * ldl.columns[first + lane, v]
        x[v] = total


@kernel
def solve_ldl(ldl: Ldl, x: Vecs) -> None:
    """In place. `x` must be finite up to a whole Vec."""
    size, width, L, start = ldl.size, vecs_for(ldl.size), ldl.columns, 0
    while start < size - 1 and x.scalars[start] == 0.0:
        start += 1
    if start < size - 1:  # most steps close the gap of the last row alone
        solve_lower(ldl, x)
    for v in range(width - 1, -1, -1):
        first = LANES * v
        total = where(lane_numbers() < size - first, x[v] / ldl.pivots[v], 0.0)
        for k in range(first, first + LANES * (v < width - 1)):
            later = splat(0.0)
            for w in range(width - 1, v, -1):
                later += L[k, w] * x[w]
            ldl.scratch[k - first] = later
        if v < width - 1:
            rows_to_lanes(ldl.scratch, with_width(ldl.scratch, 1), LANES, LANES)
            for lane in range(LANES):
                total -= ldl.scratch[lane]
        rows_to_lanes(ldl.scratch, L[first:, v:], LANES, min(LANES, size - first))
        for lane in range(LANES - 1, 0, -1):
            total -= lane_of(total, lane) * ldl.scratch[lane]
        x[v] = total


@kernel
def append_row(ldl: Ldl, row: Vecs, diagonal: float, least_pivot: float) -> bool:
    """Add a last row, which is overwritten. Returns whether its pivot had to be raised to `least_pivot`."""
    size, pivot = ldl.size, diagonal
    solve_lower(ldl, row)
    for k in range(size):
        if size % LANES == 0:
            ldl.columns[k, size >> LOG_LANES] = 0.0
        ldl.columns.scalars[k, size] = entry = row.scalars[k] / ldl.pivots.scalars[k]
        pivot -= entry * row.scalars[k]
    ldl.columns[size, size >> LOG_LANES] = 0.0
    ldl.pivots.scalars[size], ldl.size = pivot if pivot > least_pivot else least_pivot, size + 1
    return not pivot > least_pivot


@inline
def _close_up(target: Vecs, source: Vecs, gap: int, first: int, size: int) -> None:
    """Copy a column from the Vec of entry `first` on, leaving out entry `gap`."""
    later = vecs_from(source.scalars[1:])
    for v in range(first >> LOG_LANES, vecs_for(size - 1)):
        place = lane_numbers() + LANES * v
        target[v] = where(place < size - 1, where(place < gap, source[v], later[v]), 0.0)


@kernel
def remove_row(ldl: Ldl, index: int) -> None:
    """What the row's column contributed goes to the later ones, as a positive update of rank one."""
    size, width, pivots, update = ldl.size, vecs_for(ldl.size), ldl.pivots.scalars, ldl.scratch
    share = pivots[index]
    for v in range(index >> LOG_LANES, width):
        update[v] = ldl.columns[index, v]
    for k in range(index + 1, size):
        entry, column = update.scalars[k], ldl.columns[k]
        pivot = pivots[k] + share * entry * entry
        ratio = share / pivot
        share, pivots[k - 1] = ratio * pivots[k], pivot
        for v in range((k + 1) >> LOG_LANES, width):
            update[v] -= entry * column[v]
            column[v] += (ratio * entry) * where(lane_numbers() > k - LANES * v, update[v], 0.0)
    for k in range(size - 1):
        _close_up(ldl.columns[k], ldl.columns[k + (k >= index)], index, max(k, index), size)
    ldl.size = size - 1
