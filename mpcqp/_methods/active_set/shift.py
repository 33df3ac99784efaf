"""Guess the next active set of a closed loop from the last two.

Most of an active set moves one stage earlier with each sample, but the part that the end of the
horizon causes stays where it is. For each row, the seam between the two parts is put where it would
have best predicted the last set from the one before.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.vector import any_lane
from ..._jit.views import Floats2
from ..._riccati.stages import each_block
from ..qp import bounded_rows
from .working_set import WorkingSet


@inline
def _find_seam(history: Floats2, last: int) -> int:
    """`history` holds the earlier set and the latest. Stages before the seam moved; ties go to a later one."""
    seam, score, best = 0, 0, 0
    for t in range(last):
        score += (history[1, t] == history[0, t + 1]) - (history[1, t] == history[0, t])
        if score >= best:
            seam, best = t + 1, score
    return seam


@inline
def _is_ever_held(working: WorkingSet, r: int) -> bool:
    is_held = False
    for group in range(working.qp.stages.groups):
        for b in each_block(working.qp.stages, group):
            is_held |= any_lane(working.status[b, r] != 0.0)
    return is_held


@kernel
def shift_working_set(working: WorkingSet, has_history: bool) -> None:
    qp, stages = working.qp, working.qp.stages
    status, mu, place = working.status.by_lane, working.point.mu.by_lane, stages.place
    for r in bounded_rows(qp):
        history, had_history = working.history[r], has_history and working.was_held[r] != 0
        working.was_held[r] = _is_ever_held(working, r)
        if not working.was_held[r]:
            continue
        last = stages.count - (1 if r < stages.nx else 2)  # inputs and mixed rows end a stage before the states
        for t in range(last + 1):
            history[0, t], history[1, t] = history[1, t], status[place[t, 0], r, place[t, 1]]
        for t in range(_find_seam(history, last) if had_history else last):
            b, lane = place[t, 0], place[t, 1]
            status[b, r, lane], mu[b, r, lane] = history[1, t + 1], mu[place[t + 1, 0], r, place[t + 1, 1]]
