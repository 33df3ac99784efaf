"""One level of the tree, a segment in each lane: Algorithm 4 on the way up, 2 on the way down.

With λ the costate at a segment's end, the cost-to-go from one of its stages is

    ½ x'P x + x'V λ − ½ λ'W λ + p'x + ĉ'λ,

where V is the paper's C_t and W its Q̂u. Algorithm 4 is Algorithm 1 on this form in (λ, x), so
one Cholesky elimination of u gives K and M together. Its rows L hold both in triangular form:
L_j · (λ, x, u_0..u_j) + k_j = 0. The way down therefore needs no new factorisation.
"""

from .._jit.kernel import inline, kernel
from .._jit.machine import prefetch
from .._jit.record import Record, record_at
from .._jit.team import Team, share_of
from .._jit.vector import any_lane, maximum, splat, sqrt, where
from .._jit.views import Vecs, Vecs2, Vecs3
from .._linalg.products import FULL, eliminate, matmul, matvec, vecmat
from .rows import row_curvature
from .stage_arrays import at_block
from .stages import JITTER, REPLACEMENT_PIVOT, SINGULAR_PIVOT, Stages, blocks_of


class Level(Record):
    stages: Stages
    reduced: Stages  # one stage for each segment, in its segment's lane
    above: Stages  # the same stages, laid out as the next level needs them
    team: Team
    preliminary: float  # the preliminary P_N is this multiple of diag(curvature)
    prefetches: int  # whether to fetch blocks two ahead
    cost_to_go: Vecs3  # [block]: [V P]
    factors: Vecs3  # [block, input]: L, with −1 / L_jj on the diagonal
    work: Vecs3  # [share]: P F, and at the end W
    product: Vecs3  # [share]: E' diag(w) E, then scratch for it
    vector: Vecs2  # [share]: one in (λ, x, u), then one in x


level_at = record_at(Level)


@inline
def _factor_stage(level: Level, b: int, PF: Vecs2, from_rows: Vecs2) -> None:
    """The loop body of Algorithm 4, but for W."""
    stages = level.stages
    nx, nu, rows = stages.nx, stages.nu, stages.rows
    nz = nx + nu
    F, H = at_block(stages.dynamics, b), at_block(stages.hessian, b)
    A, B, weight, L = F, F[:, nx:], stages.weight[b], level.factors[b]
    V_next, P_next = level.cost_to_go[b + 1], level.cost_to_go[b + 1, :, nx:]
    V, P = level.cost_to_go[b], level.cost_to_go[b, :, nx:]

    matmul(PF, None, (P_next.T, F, nx), None, nx, nz, FULL)
    matmul(L, None, (B.T, V_next, nx), None, nu, nx, FULL)
    matmul(L[:, nx:], H[nx:], (B.T, PF, nx), None, nu, nz, nx)
    pairs = row_curvature(rows, b, weight[nz:], from_rows, from_rows[nz:]) if stages.ng > 0 else 0
    for k in range(pairs):
        i, j = rows.pairs[k, 0], rows.pairs[k, 1]
        if i >= nx:
            L[i - nx, nx + j] += from_rows[i, j]

    for j in range(nu - 1, -1, -1):
        i = 2 * nx + j
        row, typical = L[j], stages.curvature[nx + j]
        scale = row[i] + typical
        pivot = row[i] + (weight[nx + j] + stages.proximal * typical)
        for k in range(nu - 1, j, -1):  # ahead of the rest of its row, which then hides the division
            pivot -= L[k, i] * L[k, i]
        replacement = REPLACEMENT_PIVOT * typical + SINGULAR_PIVOT * abs(scale) + abs(pivot)
        inverse = 1.0 / sqrt(where(pivot < SINGULAR_PIVOT * scale, replacement, pivot))
        eliminate(row, L[j + 1 :, i], L[j + 1 :], inverse, i, nu - 1 - j)
        row[i] = -inverse

    matmul(V, None, (A.T, V_next, nx), (L[:, nx:].T, L, nu), nx, nx, FULL)
    matmul(P, H, (A.T, PF, nx), (L[:, nx:].T, L[:, nx:], nu), nx, nx, 0)
    for k in range(pairs):
        i, j = rows.pairs[k, 0], rows.pairs[k, 1]
        if i < nx:
            P[i, j] += from_rows[i, j]
    for i in range(nx):
        eliminated = splat(0.0)
        for j in range(nu):
            eliminated += L[j, nx + i] * L[j, nx + i]
        P[i, i] += weight[i] + JITTER * eliminated
        for j in range(i):
            P[j, i] = P[i, j]


@inline
def _carry_linear_terms(level: Level, b: int, carry: Vecs) -> None:
    """Take `carry` = (ĉ, p) one stage back. Leaves p in `costate` and k in `step`."""
    stages = level.stages
    nx, nu = stages.nx, stages.nu
    L, k = level.factors[b], stages.step[b, nx:]
    slope, pull = carry[nx + nx + nu :], carry[2 * nx :]
    later = level.cost_to_go[b + 1]
    defect, drifts = stages.defect[b], stages.defect[b, 0] != 0.0
    for i in range(1, nx):
        drifts = drifts | (defect[i] != 0.0)
    if any_lane(drifts):
        vecmat(carry, carry, defect, later, 2 * nx, nx)
    for i in range(nx):
        slope[i] = carry[nx + i]
    vecmat(carry[nx:], stages.gradient[b], slope, at_block(stages.dynamics, b), nx + nu, nx)
    for j in range(nu - 1, -1, -1):
        total = pull[j]
        for i in range(nu - 1, j, -1):
            total += L[i, 2 * nx + j] * pull[i]
        pull[j] = total * L[j, 2 * nx + j]
        k[j] = -pull[j]
    vecmat(carry, carry, pull, L, 2 * nx, nu)
    p = stages.costate[b]
    for i in range(nx):
        p[i] = carry[nx + i]


@inline
def _write_reduced_stage(level: Level, group: int, first: Vecs2, W: Vecs2) -> None:
    """Theorem 1's stage, with B̂ B̂' = W and Q̂u = I in place of B̂ = Q̂u = W, so that Ĝ stays regular."""
    nx = level.stages.nx
    F, H = level.reduced.dynamics.values[group], level.reduced.hessian.values[group]
    for i in range(nx):
        for j in range(nx):
            F[i, j] = first[j, i]
            H[i, j] = first[i, nx + j]
        H[i, i] -= level.preliminary * level.stages.curvature[i]
        H[nx + i, nx + i] = 1.0
    B = F[:, nx:]
    for j in range(nx):
        inverse = splat(0.0)
        for i in range(j, nx):
            entry = W[i, j]
            for c in range(j):
                entry -= B[i, c] * B[j, c]
            if i == j:
                entry = maximum(entry, 0.0) + JITTER * W[j, j]  # W is semidefinite only up to rounding
                inverse = where(entry > 0.0, 1.0 / sqrt(entry), 0.0)
            B[i, j] = entry * inverse


@kernel
def reduce_segments(level: Level, group: int) -> None:
    """Algorithm 4. Only the linear terms are redone if the group's factors still hold."""
    stages = level.stages
    nx, nu = stages.nx, stages.nu
    share = share_of(level.team, group, stages.groups)
    work, carry = level.work[share], level.vector[share]
    first, end = blocks_of(stages, group)
    stale = stages.stale[group, 0] > 0
    if stale:
        last = level.cost_to_go[end]
        for i in range(nx):
            last[i, i] = 1.0
            last[i, nx + i] = level.preliminary * stages.curvature[i]
    for i in range(2 * nx):
        carry[i] = 0.0
    for b in range(end - 1, first - 1, -1):
        if level.prefetches:
            prefetch(level.factors[b - 2, 0], nu * (2 * nx + nu))
            prefetch(stages.gradient[b - 2], nx + nu)
            prefetch(stages.defect[b - 2], nx)
        if stale:
            _factor_stage(level, b, work, level.product[share])
        _carry_linear_terms(level, b, carry)
    if stale:
        rows = level.factors[first]  # those of the later blocks follow on
        matmul(work, None, (rows.T, rows, stages.length * nu), None, nx, nx, 0)
        _write_reduced_stage(level, group, level.cost_to_go[first], work)
    for i in range(nx):
        level.reduced.defect[2 * group, i] = carry[i]
        level.reduced.gradient[2 * group, i] = carry[nx + i]


@kernel
def expand_segments(level: Level, group: int) -> None:
    """Algorithm 2, from the state at each segment's start and the costate at its end."""
    stages, reduced = level.stages, level.reduced
    nx, nu = stages.nx, stages.nu
    known = level.vector[share_of(level.team, group, stages.groups)]
    first, end = blocks_of(stages, group)
    for i in range(nx):
        known[i] = reduced.costate[2 * group + 1, i]
        stages.step[first, i] = reduced.step[2 * group, i]
    for b in range(first, end):
        if level.prefetches:
            prefetch(level.factors[b + 2, 0], nu * (2 * nx + nu))
            prefetch(level.cost_to_go[b + 2, 0], 0 if stages.skips_costate else 2 * nx * nx)
        L, z, costate = level.factors[b], stages.step[b], stages.costate[b]
        for i in range(nx):
            known[nx + i] = z[i]
        u = z[nx:]
        matvec(u, u, L, known, nu, 2 * nx)
        for j in range(nu):
            total = u[j]
            for i in range(j):
                total += L[j, 2 * nx + i] * u[i]
            u[j] = total * L[j, 2 * nx + j]
        if not stages.skips_costate:
            matvec(costate, costate, level.cost_to_go[b], known, nx, 2 * nx)
        matvec(stages.step[b + 1], stages.defect[b], at_block(stages.dynamics, b), z, nx, nx + nu)
    # Both sides of a seam take the values from above, so that the residual shows any error there.
    for side in range(2):
        b = end if side else first
        for i in range(nx):
            x = reduced.step[2 * group + side, i]
            stages.step[b, i] = x
            stages.costate[b, i] = reduced.costate[2 * group + side, i] + level.preliminary * stages.curvature[i] * x
