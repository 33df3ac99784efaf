"""The extended Kalman filter. Its noises and integrators are those of the linear one at the operating point."""

import math

from ...._jit.kernel import inline, kernel
from ...._jit.views import Floats
from ...._linalg.copy import copy_floats
from ...plant.nonlinear.model import advance, apply
from ..records import SAMPLE, SIGNAL_COUNT, dot, value_of
from .records import Sqp

_KNOWN_DISTURBANCES = SIGNAL_COUNT - 1  # the channel of d


@kernel
def _load_estimate(sqp: Sqp, is_now: bool) -> None:
    """As the model's point, under the input applied last and the d of this sample or the one before."""
    step, plant, own, point = sqp.step, sqp.step.dynamics, sqp.filter, sqp.model.point
    for k in range(own.size - plant.nx):
        sqp.added[own.places[k]] = own.estimate[plant.nx + k]
    for i in range(plant.nx):
        point[i] = own.estimate[i]
    for j in range(plant.nu):
        point[plant.nx + j] = step.before[j] + sqp.added[j]
    for k in range(plant.known):
        point[plant.nx + plant.nu + k] = (
            value_of(step, _KNOWN_DISTURBANCES, k, 0, 0) if is_now else step.memory.last_d[k]
        )


@kernel
def _read_slopes(sqp: Sqp, row: int, slopes: Floats) -> bool:
    """Of one of the model's results, in the estimate. Returns whether it and they are finite."""
    own, nx, jacobian, total = (
        sqp.filter,
        sqp.model.nx,
        sqp.model.jacobian.by_lane[row, :, 0],
        sqp.model.value.by_lane[row, 0],
    )
    for i in range(own.size):
        place = i if i < nx else nx + own.places[i - nx]
        slopes[i] = jacobian[place] if place < nx + sqp.model.nu else 0.0
        total += slopes[i]
    return math.isfinite(total)


@inline
def _predict(sqp: Sqp) -> None:
    """Where the model is not finite, the estimate stays, and the measurements may still bring it back."""
    own, F, P, nx, is_finite = sqp.filter, sqp.filter.transition, sqp.filter.covariance, sqp.model.nx, True
    _load_estimate(sqp, False)
    advance(sqp.model, True)
    for i in range(nx):
        is_finite &= _read_slopes(sqp, i, F[i])
    for i in range(own.size):
        if i < nx and is_finite:
            own.estimate[i] = sqp.model.value.by_lane[i, 0]
        else:
            for j in range(own.size):
                F[i, j] = 1.0 * (i == j)
        for j in range(own.size):
            own.product[i, j] = dot(F[i], P[j], own.size)
    for i in range(own.size):
        for j in range(i + 1):
            P[i, j] = P[j, i] = dot(own.product[i], F[j], own.size) + own.process[i, j]


@inline
def _correct(sqp: Sqp) -> None:
    """The outputs' noises are independent, so they can be taken one at a time, and a missed one left out."""
    own, P, slopes, spread, nx = (
        sqp.filter,
        sqp.filter.covariance,
        sqp.filter.transition[0],
        sqp.filter.product[0],
        sqp.model.nx,
    )
    _load_estimate(sqp, True)
    apply(sqp.model, sqp.model.output, True)
    copy_floats(own.prior, own.estimate, own.size)
    for k in range(sqp.step.dynamics.ny):
        if math.isnan(sqp.step.measured[k]) or not _read_slopes(sqp, k, slopes):
            continue
        innovation = sqp.step.measured[k] - sqp.model.value.by_lane[k, 0] - sqp.added[sqp.model.nu + k]
        for i in range(own.size):
            slopes[i] += i >= nx and own.places[i - nx] == sqp.model.nu + k
            innovation -= slopes[i] * (own.estimate[i] - own.prior[i])
        for i in range(own.size):
            spread[i] = dot(P[i], slopes, own.size)
        variance = dot(slopes, spread, own.size) + own.variances[k]
        for i in range(own.size):
            own.estimate[i] += spread[i] * innovation / variance
            for j in range(own.size):
                P[i, j] -= spread[i] * spread[j] / variance


@inline
def _find_mismatch(sqp: Sqp) -> None:
    """What the true model adds to its linearisation, for the steady target. See `formulation/nonlinear.py`."""
    plant, model, linear = sqp.step.dynamics, sqp.model, sqp.step.dynamics.n + sqp.step.dynamics.nu
    mismatch = plant.point[linear + plant.known :]
    _load_estimate(sqp, True)
    advance(model, False)
    for i in range(plant.nx):
        mismatch[i] = model.value.by_lane[i, 0] - plant.x_op[i] - dot(plant.matrices[0, i], plant.point, linear)
    apply(model, model.output, False)
    for k in range(plant.ny):
        y = model.value.by_lane[k, 0] + sqp.added[plant.nu + k]
        mismatch[plant.nx + k] = y - plant.y_op[k] - dot(plant.outputs[k], plant.point, linear)
    copy_floats(mismatch[plant.nx + plant.ny :], sqp.added, plant.nu + plant.ny)


@kernel
def observe(sqp: Sqp) -> None:
    """Put the state into the step's `point`. The memory stays as it is until `remember_estimate`."""
    step, plant, own = sqp.step, sqp.step.dynamics, sqp.filter
    copy_floats(own.estimate, step.memory.estimate if step.observer.active else step.measured, own.size)
    if step.observer.active:
        copy_floats(own.covariance[0], step.memory.covariance, own.size * own.size)
        if step.memory.clock[SAMPLE]:
            _predict(sqp)
        _correct(sqp)
    for i in range(plant.nx):
        plant.point[i] = own.estimate[i] - plant.x_op[i]
    if step.observer.active:
        _find_mismatch(sqp)


@inline
def remember_estimate(sqp: Sqp) -> None:
    memory, own, plant = sqp.step.memory, sqp.filter, sqp.step.dynamics
    copy_floats(memory.estimate, own.estimate, own.size)
    copy_floats(memory.covariance, own.covariance[0], own.size * own.size * sqp.step.observer.active)
    copy_floats(memory.last_d, plant.point[plant.n + plant.nu :], plant.known)
