"""The seam between the methods and the two Riccati recursions.

A method writes weights, a gradient and a defect into `stages`, marks the groups whose weights it
changed, and calls `newton_step`. Checking the residual and refining are the method's part.
"""

import numpy as np

from .._jit.kernel import inline, kernel
from .._jit.record import Record, shape
from .._jit.team import Team
from .._jit.views import Ints
from .factors import Serial
from .layout import Layout
from .serial import new_serial, serial_step
from .stages import Stages, is_stale, mark_stale
from .tree import Tree, new_tree, tree_step


class Engine(Record):
    stages: Stages
    serial: Serial  # also the tree's fall-back; it takes no memory until it runs
    tree: Tree
    longest_unrolled: int  # the most code that a recursion may have for its own sizes
    on_tree: int
    factorisations: int  # whole or partial, since the caller cleared it
    effort: Ints = shape(1)  # all its factorisations and solves so far


def new_engine(
    stages: Stages, levels: list[Layout], team: Team, longest_unrolled: int, may_decide: bool = False
) -> Engine:
    """With no `levels`, the engine is serial. Only then `may_decide` lets rows decide inputs."""
    serial = new_serial(stages, longest_unrolled, may_decide)
    tree = (
        new_tree(stages, levels, team, longest_unrolled) if levels else Tree(levels=np.zeros(0, np.int64), root=serial)
    )
    return Engine(stages=stages, serial=serial, tree=tree, on_tree=bool(levels), longest_unrolled=longest_unrolled)


@kernel
def newton_step(engine: Engine) -> None:
    """Factor what is stale, then solve for `stages.step` and `stages.costate`."""
    factors = is_stale(engine.stages)
    engine.factorisations, engine.effort[0] = engine.factorisations + factors, engine.effort[0] + factors + 1
    if engine.on_tree:
        tree_step(engine.tree)
    else:
        serial_step(engine.serial)


@inline
def use_tree(engine: Engine, wanted: bool) -> None:
    on_tree = 1 if wanted and engine.tree.depth > 0 else 0
    if on_tree != engine.on_tree:
        engine.on_tree = on_tree
        mark_stale(engine.stages)


@inline
def matrices_changed(engine: Engine) -> None:
    engine.serial.loaded = 0
    mark_stale(engine.stages)
