"""From the caller's A: the frames of the defined variables, and with them the stages' A, B, C, D and CN."""

from typing import Any

from ..._jit.iteration import leading
from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Floats2, Ints
from ..._linalg.copy import copy_floats
from ..._problem.fields import bits_of
from ..._problem.rules import INDEX
from ..recognise.findings import ON_STATE
from ..recognise.roles import SUM, are_parallel, find_scale, is_core, minus
from ..recognise.terms import clear, entries_of, uses_of
from .places import IS_VOID, Places, add_variable, defined_at, enter_stage, field_of

_A, _B, _C, _D, _CN = (INDEX[name] for name in ("A", "B", "C", "D", "CN"))
_WRITTEN = bits_of("A", "B", "C", "D", "CN")
_PIVOT_DECAY = 1e-3  # a pivot this far below the least at the analysis may no longer be the best choice


class DynamicsMap(Record):
    places: Places
    inverse_start: Ints = shape("inverse_row")  # a defined variable, as weights on the right sides of equalities
    inverse_row: Ints = shape("inverse")
    inverse_value: Floats = shape("inverse")
    least_pivot: float  # at the analysis, as a share of its row's largest entry
    system: Floats2 = shape("pivot", "system")  # scratch
    rows: Floats2 = shape("x", "z")


def new_dynamics(places: Any) -> DynamicsMap:
    read, lengths = places.analysis.read, places.lengths
    own = dict(inverse_row=lengths["defined"] + 1, inverse=read("inverse_size"), pivot=read("most_defined"))
    return DynamicsMap(lengths | own | dict(system=2 * own["pivot"] + lengths["z"]), places=places)


@inline
def _pose_system(dynamics: DynamicsMap, t: int, count: int) -> None:
    """The stage's equalities as [on the states and inputs | on the defined variables | identity], rows scaled to 1."""
    places, terms, nz = dynamics.places, dynamics.places.terms, dynamics.places.nx + dynamics.places.nu
    for v in defined_at(places, t):
        i, r = places.column[v] - nz, places.analysis.pivots.defining_row[v]
        row, scale = dynamics.system[i], 1.0 / places.roles.scale[r]
        clear(row, nz + 2 * count)
        row[nz + count + i] = scale
        for e in entries_of(terms, r):
            if is_core(places.roles, terms.variable[e]):
                row[places.column[terms.variable[e]]] = scale * terms.value[e]


@inline
def _eliminate(system: Floats2, count: int, nz: int) -> float:
    """Gauss and Jordan's method, with partial pivoting. Returns the least pivot."""
    least, width = 1.0, nz + 2 * count
    for i in range(count):
        best = i
        for k in range(i + 1, count):
            best = k if abs(system[k, nz + i]) > abs(system[best, nz + i]) else best
        pivot, inverse = system[best, nz + i], 1.0 / system[best, nz + i]
        least = min(least, abs(pivot) if pivot == pivot else 0.0)
        for j in range(0 if best == i and pivot == 1.0 else width):
            system[best, j], system[i, j] = system[i, j], system[best, j] * inverse
        system[i, nz + i] = 1.0
        for k in range(count):
            factor = system[k, nz + i]
            for j in range(width if factor != 0.0 and k != i else 0):
                system[k, j] = minus(system[k, j], factor * system[i, j])
    return least


@kernel
def _find_frames(dynamics: DynamicsMap, t: int) -> float:
    """Returns the least pivot."""
    places, first, nz = dynamics.places, dynamics.places.defined_start[t], dynamics.places.nx + dynamics.places.nu
    count, end = places.defined_start[t + 1] - first, dynamics.inverse_start[first]
    _pose_system(dynamics, t, count)
    least = _eliminate(dynamics.system, count, nz)
    for i in range(count):
        row, frame, low, high = dynamics.system[i], places.frame[first + i], nz, 0
        for j in range(nz):
            frame[j] = -row[j]
            low, high = (min(low, j), j + 1) if row[j] != 0.0 else (low, high)
        places.span[first + i, 0], places.span[first + i, 1] = low, high
        for k in range(count):
            if row[nz + count + k] != 0.0:
                dynamics.inverse_row[end] = places.analysis.pivots.defining_row[places.defined[first + k]]
                dynamics.inverse_value[end], end = row[nz + count + k], end + 1
        dynamics.inverse_start[first + i + 1] = end
    return least


@kernel
def _add_to_sums(dynamics: DynamicsMap, v: int, t: int) -> None:
    places, terms = dynamics.places, dynamics.places.terms
    for e in uses_of(terms, v):
        r = terms.term[e]
        if places.roles.kind[r] == SUM and places.analysis.home[r] == ON_STATE:
            for i in range(places.nx):
                if places.state[t + 1, i] == terms.n + r and not places.limit[r, IS_VOID]:
                    add_variable(places, dynamics.rows[i], v, terms.value[e] / places.roles.scale[r])


@inline
def _write_transition(dynamics: DynamicsMap, t: int) -> None:
    places, rows, nx, nu, has_sums = dynamics.places, dynamics.rows, dynamics.places.nx, dynamics.places.nu, False
    clear(rows[0], nx * (nx + nu))
    for i in range(nx):
        item = places.state[t + 1, i]
        has_sums |= item >= places.terms.n
        if 0 <= item < places.terms.n or (item >= 0 and places.analysis.sum_start[item - places.terms.n] < t):
            add_variable(places, rows[i], item, 1.0)
    if has_sums:
        for v in leading(places.input[t], nu):
            if v >= 0:
                _add_to_sums(dynamics, v, t)
        for v in defined_at(places, t):
            _add_to_sums(dynamics, v, t)
    for i in range(nx):
        copy_floats(field_of(places, _A)[(t * nx + i) * nx :], rows[i], nx)
        copy_floats(field_of(places, _B)[(t * nx + i) * nu :], rows[i, nx:], nu)


@inline
def _write_mixed_rows(dynamics: DynamicsMap, t: int) -> None:
    places, terms, row, nx, nu = (
        dynamics.places,
        dynamics.places.terms,
        dynamics.rows[0],
        dynamics.places.nx,
        dynamics.places.nu,
    )
    for i in range(places.ng if t < places.horizon else places.nf):
        r, is_void = places.mixed[t, i], True
        if r < 0:
            continue
        clear(row, nx + nu)
        for e in entries_of(terms, r):
            if is_core(places.roles, terms.variable[e]) and terms.value[e] != 0.0:
                add_variable(places, row, terms.variable[e], terms.value[e] / places.roles.scale[r])
        for j in range(nx + nu):
            is_void &= row[j] == 0.0
        places.limit[r, IS_VOID] = is_void and places.roles.slack_entry[r] < 0  # as where it repeats an equality
        if t < places.horizon:
            copy_floats(field_of(places, _C)[(t * places.ng + i) * nx :], row, nx)
            copy_floats(field_of(places, _D)[(t * places.ng + i) * nu :], row[nx:], nu)
        else:
            copy_floats(field_of(places, _CN)[i * nx :], row, nx)


@kernel
def map_dynamics(dynamics: DynamicsMap) -> bool:
    """Returns whether the analysis still suits these numbers."""
    places, roles, holds, least = dynamics.places, dynamics.places.roles, True, 1.0
    for r in range(places.terms.m):
        find_scale(roles, r)
    for r in leading(places.limits, places.limit_count):
        other = places.analysis.next_merged[r]
        while other >= 0:
            holds, other = holds and are_parallel(roles, r, other), places.analysis.next_merged[other]
        places.limit[r, IS_VOID] = roles.scale[r] == 0.0 and roles.slack_entry[r] < 0
        if places.limit[r, IS_VOID]:
            roles.scale[r] = 1.0
    for t in range(places.horizon + 1):
        enter_stage(places, t)
        least = min(least, _find_frames(dynamics, t))
        _write_mixed_rows(dynamics, t)
        if t < places.horizon:
            _write_transition(dynamics, t)
    places.data.changed |= _WRITTEN
    dynamics.least_pivot = dynamics.least_pivot or least
    return holds and least > _PIVOT_DECAY * dynamics.least_pivot
