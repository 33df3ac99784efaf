"""The tree engine: Algorithms 5 and 6. Its root is solved by the serial engine."""

from .._jit.cache import task_of
from .._jit.kernel import call_task, inline, kernel, task_address
from .._jit.record import Record, addresses, record_at, vecs
from .._jit.team import Team, parallel_for, scratch_for
from .._jit.vector import LANES
from .._jit.views import Ints, Vecs2
from .factors import Serial
from .layout import Layout, layout_of
from .rows import new_rows
from .segments import Level, expand_segments, level_at, reduce_segments
from .serial import new_serial, serial_step
from .stage_arrays import at_block, new_stage_array
from .stages import Stages, new_stages

# The lowest segments end in this share of the typical curvature, in place of the paper's P_N = 0.
# It keeps G regular where R is not, and stabilises modes that the stage cost does not see.
_PRELIMINARY_COST = 0.1
# Prefetching pays only for factors that outgrow the caches, in blocks small beside them.
_CACHED_BYTES, _LARGEST_PREFETCH = 12 << 20, 32 << 10


class Tree(Record):
    depth: int
    levels: Ints  # their addresses, lowest first
    root: Serial
    sweep: int  # the task that goes up or down it; only a solver with a tree compiles that


_tree_at = record_at(Tree)


def _reduced_stages(layout: Layout, below: Stages) -> Stages:
    nx = below.nx
    dynamics, hessian = new_stage_array(layout, True, nx, 2 * nx), new_stage_array(layout, True, 2 * nx, 2 * nx)
    return new_stages(layout, dynamics, hessian, new_rows(layout, False, 0, 0, 2 * nx), below.start)


def new_tree(stages: Stages, layouts: list[Layout], team: Team, longest_unrolled: int) -> Tree:
    """`layouts` has one entry for each level, starting with that of `stages`."""
    levels: list[Level] = []
    for depth, layout in enumerate(layouts, 1):
        reduced = _reduced_stages(layout_of(layout.segments, 1), stages)
        above = _reduced_stages(layouts[depth], stages) if depth < len(layouts) else reduced
        nx, nu = stages.nx, stages.nu
        block_bytes = 8 * LANES * (2 * nx * nx + nu * (2 * nx + nu))
        level = Level(
            stages=stages,
            reduced=reduced,
            above=above,
            team=team,
            preliminary=0.0 if levels else _PRELIMINARY_COST,
            prefetches=block_bytes * layout.blocks > _CACHED_BYTES and block_bytes < _LARGEST_PREFETCH,
            cost_to_go=vecs(layout.blocks, nx, 2 * nx),
            factors=vecs(layout.blocks, nu, 2 * nx + nu),
            work=scratch_for(team, nx, (nx + nu) | 1),  # an odd stride spreads over the cache
            product=scratch_for(team, stages.ng and nx + nu + stages.ng, (nx + nu) | 1),
            vector=scratch_for(team, 3 * nx + nu),
        )
        levels.append(level)
        stages = above
    return Tree(
        depth=len(levels),
        levels=addresses(levels),
        root=new_serial(stages, longest_unrolled),
        sweep=sweep_task,
        records=levels,
    )


@kernel
def _copy_lane(target: Vecs2, target_lane: int, source: Vecs2, source_lane: int, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target.by_lane[i, j, target_lane] = source.by_lane[i, j, source_lane]


@kernel
def send_up(level: Level, group: int) -> None:
    """Move the stages that a group was reduced to into the layout of the next level."""
    reduced, above = level.reduced, level.above
    nx, b = reduced.nx, 2 * group
    for lane in range(min(LANES, reduced.count - LANES * group)):
        block, to = above.place[LANES * group + lane, 0], above.place[LANES * group + lane, 1]
        if level.stages.stale[group, 0] > 0:
            F, H = at_block(above.dynamics, block), at_block(above.hessian, block)
            _copy_lane(F, to, at_block(reduced.dynamics, b), lane, nx, 2 * nx)
            _copy_lane(H, to, at_block(reduced.hessian, b), lane, nx, nx)
            for i in range(nx, 2 * nx):
                H.by_lane[i, i, to] = 1.0
        _copy_lane(above.gradient[block:], to, reduced.gradient[b:], lane, 1, nx)
        _copy_lane(above.defect[block:], to, reduced.defect[b:], lane, 1, nx)


@kernel
def send_down(level: Level, group: int) -> None:
    """Fetch the states and costates at both ends of a group's segments."""
    reduced, above = level.reduced, level.above
    for lane in range(min(LANES, reduced.count - LANES * group)):
        block, source = above.place[LANES * group + lane, 0], above.place[LANES * group + lane, 1]
        _copy_lane(reduced.step[2 * group :], lane, above.step[block:], source, 2, reduced.nx)
        _copy_lane(reduced.costate[2 * group :], lane, above.costate[block:], source, 2, reduced.nx)


@inline
def _reduce(tree: Tree) -> None:
    """Algorithm 5. Only the nodes above a changed group are factored again."""
    for depth in range(tree.depth):
        level = level_at(tree.levels[depth])
        stages, above = level.stages, level.above
        parallel_for(level.team, reduce_segments, level, stages.groups)
        if depth + 1 < tree.depth:
            parallel_for(level.team, send_up, level, stages.groups)
        for group in range(stages.groups):
            if stages.stale[group, 0] > 0:
                stages.stale[group, 0] = 0
                tree.root.loaded = 0
                above.stale[group // above.length, 0] = LANES * (group + 1)


@inline
def _propagate(tree: Tree) -> None:
    """Algorithm 6. Its last step, Algorithm 3, is part of evaluating the residual."""
    for depth in range(tree.depth - 1, -1, -1):
        level = level_at(tree.levels[depth])
        if depth + 1 < tree.depth:
            parallel_for(level.team, send_down, level, level.stages.groups)
        parallel_for(level.team, expand_segments, level, level.stages.groups)


@kernel
def _sweep(tree: Tree, is_downwards: int) -> None:
    if is_downwards:
        _propagate(tree)
    else:
        _reduce(tree)


@task_of(_sweep)
def sweep_task() -> int:
    return task_address(_sweep, _tree_at(0))  # type: ignore[no-any-return]


@inline
def tree_step(tree: Tree) -> None:
    call_task(tree.sweep, tree.address, 0)
    serial_step(tree.root)
    call_task(tree.sweep, tree.address, 1)
