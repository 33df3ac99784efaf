"""Anderson's acceleration.

Gauss and Newton leave out the model's curvature, so near the optimum their steps shrink or alternate at steady rates.
The last few steps show where they are heading: to the mix of the QPs' solutions whose steps cancel best.
"""

from ...._jit.kernel import inline, kernel
from ...._jit.record import Record, shape
from ...._jit.views import Floats, Floats2
from ...._linalg.copy import copy_floats
from ..records import dot

DEPTH = 4  # earlier steps. Few directions are slow, and older steps belong to other linearisations.
_RIDGE = 1e-8  # of the diagonal, for steps that are nearly parallel


class Anderson(Record):
    size: int  # of a plan
    count: int  # how many were remembered since the QPs last changed their nature; the oldest are overwritten
    targets: Floats2 = shape(DEPTH, "plan")
    steps: Floats2 = shape(DEPTH, "plan")
    changes: Floats2 = shape(DEPTH + 1, "plan")  # scratch
    system: Floats2 = shape(DEPTH, DEPTH + 1)


@inline
def remember_step(anderson: Anderson, plan: Floats, target: Floats) -> None:
    slot, anderson.count = anderson.count % DEPTH, anderson.count + 1
    for k in range(anderson.size):
        anderson.targets[slot, k], anderson.steps[slot, k] = target[k], target[k] - plan[k]


@kernel
def extrapolate(anderson: Anderson, out: Floats, plan: Floats, target: Floats, scales: Floats, width: int) -> None:
    """The plans have `width` entries a stage, each with its scale."""
    count, size, changes, system = min(anderson.count, DEPTH), anderson.size, anderson.changes, anderson.system
    for i in range(width):
        weight = 1.0 / scales[i] if scales[i] > 0.0 else 0.0
        for k in range(i, size, width):
            changes[count, k] = step = weight * (target[k] - plan[k])
            for a in range(count):
                changes[a, k] = step - weight * anderson.steps[a, k]
    for a in range(count):
        for b in range(a, count + 1):
            system[a, b] = dot(changes[a], changes[b], size) * (1.0 + _RIDGE * (a == b))
            if b < count:
                system[b, a] = system[a, b]
    for a in range(count):  # the normal equations, by Gauss and Jordan's method
        for b in range(count):
            factor = system[b, a] / system[a, a] if b != a and system[a, a] > 0.0 else 0.0
            for c in range(count + 1):
                system[b, c] -= factor * system[a, c]
    copy_floats(out, target, size)
    for a in range(count):
        share = system[a, count] / system[a, a] if system[a, a] > 0.0 else 0.0
        for k in range(size):
            out[k] -= share * (target[k] - anderson.targets[a, k])
