"""An analysis with the workspace that solves its QPs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..._jit.vector import LANES
from ..._methods.codes import RUNNING
from ..._problem.fields import FIELDS, Sizes, structure_of
from ..._problem.problem import Problem, from_parts
from ..._problem.validation import check_memory, memory_needed
from ..._solver.compile import precompile_solver
from ..._solver.memory.planning import MOST_DUAL_INPUTS
from ..._solver.memory.workspace import Workspace
from ..._solver.settings import Settings
from ..arrays import inspect_matrices, write_vectors
from ..convexity import has_dense_factor
from ..map.answer import FIGURES, Answer
from ..map.places import new_places
from ..map.vectors import OUTGROWN, new_mapping
from ..qp import Matrices, StackedQp
from ..recognise.terms import NEW_A, NEW_P
from .choice import best_analysis, sizes_of
from .step import BEGIN, JUDGE, READS_MATRICES, StackedStep, run_analysis, run_placement, stacked_task

_STAGED = frozenset(name for name, field in FIELDS.items() if field.staged)
_PENALTIES = frozenset(name for name, field in FIELDS.items() if field.kind == "penalty")
# In multiply-adds of Vecs: generating so much code for a size takes about 0.1 s, which a first solve has to wait for.
_LONGEST_UNROLLED = 200
_DENSE_STEP = 8  # variables or rows: a few steps of a window that grows


@cache
def precompile_stacked() -> None:
    """All at once, so that no later QP waits for a part that the first did not need."""
    precompile_solver()
    for entry_point in (write_vectors, inspect_matrices, has_dense_factor, run_analysis, run_placement, stacked_task):
        entry_point()


@lru_cache(maxsize=16)
def _blank_problem(sizes: Sizes, is_soft: bool) -> tuple[Problem, int]:
    """With the bytes that its workspace takes."""
    check_memory(sizes, _STAGED)
    structure = structure_of(sizes, _STAGED if is_soft else _STAGED - _PENALTIES)
    return from_parts(structure, structure.pack({}), False), memory_needed(sizes, _STAGED)


def _new_workspace(blank: Problem) -> Workspace:
    if blank.horizon == 1:  # one dense stage has nothing for a tree to share, or for code of its own to repeat
        return Workspace(blank, Settings(engine="serial"), longest_unrolled=0)
    # The dual method ends most warm solves where it can run, and it has no use for threads.
    settings = Settings(threads=1 if blank.horizon * blank.nu <= MOST_DUAL_INPUTS else None)
    return Workspace(blank, settings, longest_unrolled=_LONGEST_UNROLLED)


def _room_for(sizes: Sizes, last: Sizes | None) -> Sizes:
    """Where a window grows from QP to QP, round its size up, so that several in turn fit one kind of workspace."""
    if last is None or last == sizes:
        return sizes
    if sizes.horizon == last.horizon == 1:
        return sizes._replace(nu=sizes.nu + -sizes.nu % _DENSE_STEP, ng=sizes.ng + -sizes.ng % _DENSE_STEP)
    return sizes._replace(horizon=sizes.horizon + -(sizes.horizon + 1) % LANES) if sizes[1:] == last[1:] else sizes


class Plan:
    """It serves every QP that its graph covers, and whose numbers suit its analysis. Hold `lock` to use it."""

    terms: Any
    _last_sizes: Sizes | None = None  # of the last analysis in this process

    def __init__(self, qp: StackedQp, earlier: Plan | None) -> None:
        """It will also cover what an `earlier` plan does, and takes over that one's workspace if it fits."""
        precompile_stacked()
        analysis = best_analysis(qp, earlier and earlier.terms)
        self.terms, self.shape, self.lock = analysis.terms, (qp.n, qp.m), threading.Lock()
        self.sizes = sizes = sizes_of(analysis)
        room, Plan._last_sizes = _room_for(sizes, Plan._last_sizes), sizes
        blank, self.bytes = _blank_problem(room, bool(analysis.read("is_soft")))
        if earlier and earlier.workspace.stored.structure is blank._structure:
            self.workspace: Workspace = earlier.workspace
            self.workspace.stored.reset(blank)
        else:
            self.workspace = _new_workspace(blank)
        places = new_places(analysis, room, self.workspace.job.data)
        run_placement()(places.address)
        answer: Any = Answer(dict(answer=qp.n + qp.m + len(FIGURES), variable=qp.n), mapping=new_mapping(places))
        step: Any = StackedStep(job=self.workspace.job, answer=answer, stale=NEW_A | NEW_P)
        self._step, self._run = step, self.workspace.bind(stacked_task()(), step.address)
        self._addresses = step.qp.data
        self.answer, self.flat = answer.values, np.empty(self.workspace.flat_size)
        self._matrices: Matrices | None = qp.matrices
        self.owner: Callable[[], object] = lambda: None
        self.is_kept = False
        """Whether its owner has solved more than once, and so is likely to come again."""

    def solve(self, qp: StackedQp, command: int, settings: Settings, began: float) -> int:
        """Returns a status, or OUTGROWN."""
        workspace = self.workspace
        if workspace.settings is not settings:
            workspace.limit_by(settings)
        self._addresses[0], self._addresses[1] = qp.matrices.address, qp.address
        if self._matrices is not qp.matrices:
            command, self._matrices = command | READS_MATRICES, None
        status = self._run(BEGIN | command, self.flat)
        if status == OUTGROWN:
            return status
        self._matrices = qp.matrices
        if status == RUNNING or (settings.verbose and self.flat[1]):
            return workspace.finish(self._run, self.flat, began)
        return status

    def judge(self, qp: StackedQp) -> None:
        """Work out the figures of the last answer again, for a QP with other bounds."""
        self._addresses[0], self._addresses[1] = qp.matrices.address, qp.address
        self._run(JUDGE, self.flat)

    def resembles_last_qp(self) -> bool:
        """After OUTGROWN: whether the two share most of their entries."""
        hits, misses, entries = map(self.terms.read, ("hits", "misses", "entries"))
        return bool(misses <= hits and entries <= 2 * hits)
