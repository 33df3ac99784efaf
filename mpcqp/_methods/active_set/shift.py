"""Guess the next active set of a closed loop from the last two.

Most of an active set moves one stage earlier with each sample, but the part that the end of the
horizon causes stays where it is. For each row, the seam between the two parts is put where it would
have best predicted the last set from the one before.
"""

from ..._jit.kernel import inline, kernel
from ..._jit.views import Floats2
from ..state import Work


@inline
def _find_seam(history: Floats2, last: int) -> int:
    """`history` holds the earlier set and the latest. Stages before the seam moved; ties go to a later one."""
    seam, score, best = 0, 0, 0
    for t in range(last):
        score += (history[1, t] == history[0, t + 1]) - (history[1, t] == history[0, t])
        if score >= best:
            seam, best = t + 1, score
    return seam


@kernel
def shift_working_set(work: Work, has_history: bool) -> None:
    stages, model, rows = work.stages, work.model, work.working_set
    status, mu, place = rows.status.by_lane, work.exact.mu.by_lane, stages.place
    for k in range(model.bounded_count):
        r = model.bounded[k]
        history = rows.history[r]
        last = stages.count - (1 if r < stages.nx else 2)  # inputs and mixed rows end a stage before the states
        for t in range(last + 1):
            history[0, t], history[1, t] = history[1, t], status[place[t, 0], r, place[t, 1]]
        for t in range(_find_seam(history, last) if has_history else last):
            b, lane = place[t, 0], place[t, 1]
            status[b, r, lane], mu[b, r, lane] = history[1, t + 1], mu[place[t + 1, 0], r, place[t + 1, 1]]
