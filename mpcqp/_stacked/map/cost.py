"""From the caller's P: the stages' Q, S, R and QN.

An entry belongs to the stage in which its later variable is born. That alone need not leave a stage convex: of
(u_t − u_{t−1})², the square of u_{t−1} would lie a stage too early. So a backward sweep lets each stage borrow what it
needs on its states, which is a Schur complement, from the stage before.
"""

from typing import Any

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, shape
from ..._jit.views import Floats, Floats2, Ints
from ..._problem.fields import bits_of
from ..._problem.rules import INDEX
from ..recognise.roles import CANCELLED, is_core, minus
from ..recognise.terms import clear, curvature_of, partner_of, uses_of
from .places import Places, add_variable, enter_stage, field_of

_Q, _S, _R, _QN = (INDEX[name] for name in ("Q", "S", "R", "QN"))
_WRITTEN = bits_of("Q", "S", "R", "QN")


class CostMap(Record):
    places: Places
    # The entries that a stage keeps in the rows of its defined variables:
    count: int
    defined: Ints = shape("kept")
    other: Ints = shape("kept")
    value: Floats = shape("kept")
    # A stage's local variables are its states, its inputs, and those that it defines.
    local: Ints = shape("local")  # or -1
    hessian: Floats2 = shape("local", "local")
    work: Floats2 = shape("local", "local")
    left: Floats2 = shape("x", "x")  # what the stage after has left to this one, on its states
    stays: Ints = shape("local")


def new_cost(places: Any) -> CostMap:
    local = places.lengths["z"] + places.analysis.read("most_defined")
    kept = places.lengths["defined"] * local if places.analysis.read("most_defined") else 0
    return CostMap(places.lengths | dict(local=local, kept=kept), places=places)


@inline
def _gather(cost: CostMap, t: int, size: int) -> bool:
    """Returns whether the stage couples its states with its new variables."""
    places, terms, G, nx, nz = (
        cost.places,
        cost.places.terms,
        cost.hessian,
        cost.places.nx,
        cost.places.nx + cost.places.nu,
    )
    is_coupled = False
    for i in range(size):
        clear(G[i], size)
        v = (
            places.state[t, i]
            if i < nx
            else places.input[t, i - nx]
            if i < nz
            else places.defined[places.defined_start[t] + i - nz]
        )
        cost.local[i] = v if v < terms.n else -1
    for i in range(nx, size):
        v = cost.local[i]
        if v >= 0:
            G[i, i] = curvature_of(terms, v)
            for e in uses_of(terms, v):
                if terms.term[e] >= terms.m:
                    w = partner_of(terms, e)
                    if is_core(places.roles, w) and places.birth[w] <= t:
                        G[i, places.column[w]] = G[places.column[w], i] = terms.value[e]
    for i in range(nx):
        for j in range(nx):
            if cost.left[i, j] != 0.0:
                a, b = places.column[places.state[t + 1, i]], places.column[places.state[t + 1, j]]
                G[a, b] = minus(G[a, b], -cost.left[i, j])
    for i in range(nx, size):
        for j in range(nx):
            is_coupled |= G[i, j] != 0.0
    return is_coupled


@inline
def _borrow(cost: CostMap, size: int, is_coupled: bool) -> None:
    """Eliminate the new variables, those that have lost least first. What remains goes to the stage before."""
    G, W, nx = cost.hessian, cost.work, cost.places.nx
    for i in range(size if is_coupled else nx):
        for j in range(size if is_coupled else nx):
            W[i, j] = G[i, j]
    for _ in range(size - nx if is_coupled else 0):
        p, share = -1, CANCELLED
        for i in range(nx, size):
            if G[i, i] > 0.0 and W[i, i] > share * G[i, i]:
                p, share = i, W[i, i] / G[i, i]
        if p < 0:
            break
        for i in range(size):
            factor = W[i, p] / W[p, p]
            for j in range(size if factor != 0.0 and i != p else 0):
                W[i, j] = minus(W[i, j], factor * W[p, j])
        clear(W[p], size)
    for i in range(nx):
        for j in range(i + 1):
            cost.left[i, j] = cost.left[j, i] = W[i, j]
            G[i, j] = G[j, i] = G[i, j] - W[i, j]


@inline
def _pass_on_state_costs(cost: CostMap, t: int, size: int) -> None:
    """A block on nothing but next states is the next stage's Q, as the caller thought of it."""
    places, G, stays, nx, nz = cost.places, cost.hessian, cost.stays, cost.places.nx, cost.places.nx + cost.places.nu
    for i in range(size):
        stays[i] = i < nz or places.own_column[cost.local[i]] < 0
    has_grown = True
    while has_grown:
        has_grown = False
        for i in range(nz, size):
            for j in range(0 if stays[i] else size):
                if stays[j] and G[i, j] != 0.0:
                    stays[i], has_grown = 1, True
    Q = field_of(places, _QN) if t + 1 == places.horizon else field_of(places, _Q)[(t + 1) * nx * nx :]
    for i in range(nz, size):
        for j in range(nz, nz if stays[i] else size):
            if G[i, j] != 0.0:
                Q[places.own_column[cost.local[i]] * nx + places.own_column[cost.local[j]]] += G[i, j]
                G[i, j] = 0.0


@inline
def _write_stage(cost: CostMap, t: int, size: int) -> None:
    """T'G T, where T has the frames under an identity."""
    places, G, GT, nx, nu = cost.places, cost.hessian, cost.work, cost.places.nx, cost.places.nu
    nz = nx + nu
    for i in range(size):
        for j in range(nz):
            GT[i, j] = G[i, j]
        for j in range(nz, size):
            if G[i, j] != 0.0:
                add_variable(places, GT[i], cost.local[j], G[i, j])
                cost.defined[cost.count], cost.other[cost.count] = cost.local[j], cost.local[i]
                cost.value[cost.count] = G[i, j]
                cost.count += 1
    for i in range(nz, size):
        frame = places.frame[places.rank[cost.local[i]]]
        for k in range(nz if cost.stays[i] else 0):
            for j in range(k + 1 if frame[k] != 0.0 else 0):
                GT[k, j] = minus(GT[k, j], -frame[k] * GT[i, j])
    Q = field_of(places, _QN) if t == places.horizon else field_of(places, _Q)[t * nx * nx :]
    S, R = field_of(places, _S)[t * nx * nu :], field_of(places, _R)[t * nu * nu :]
    for i in range(nx):
        for j in range(i + 1):
            Q[i * nx + j] = Q[j * nx + i] = GT[i, j]
    for i in range(nu if t < places.horizon else 0):
        for j in range(nx):
            S[j * nu + i] = GT[nx + i, j]
        for j in range(i + 1):
            R[i * nu + j] = R[j * nu + i] = GT[nx + i, nx + j]


@kernel
def map_cost(cost: CostMap) -> None:
    places, cost.count = cost.places, 0
    clear(cost.left[0], places.nx * places.nx)
    for t in range(places.horizon, -1, -1):
        size = places.nx + places.nu + places.defined_start[t + 1] - places.defined_start[t]
        enter_stage(places, t)
        _borrow(cost, size, _gather(cost, t, size))
        _pass_on_state_costs(cost, t, size)
        _write_stage(cost, t, size)
    places.data.changed |= _WRITTEN
