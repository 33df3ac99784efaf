"""The steady-state Kalman filter, with constant unknown disturbances for control without offset."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy

from ..._problem.arrays import real_array
from ..._problem.hints import Data
from ..plant.modes import at, hidden_modes, lqr, mixable_units, ones_for_zeros, spectral_radius, steady_state
from ..plant.plant import Plant

_MEMORY = 10  # samples. By default, process noise needs this long to show through the measurement noise.
_PACE = 0.1  # about the share of a disturbance's remaining error that one sample removes
_FAINT = 1e-7  # a signal this small beside its natural size cannot be told from rounding
_OUTPUT_HANDICAP = 0.01  # "auto" takes an output only where it shows 100 times as well as any input that is left


def deviation(name: str, value: Data, size: int | None = None) -> np.ndarray:
    """Standard deviations: one number, or `size`. None is zero."""
    array = real_array(name, 0.0 if value is None else value)
    if not ((array >= 0) & np.isfinite(array)).all():
        raise ValueError(f"{name} is a standard deviation and must not be negative or infinite, but got {value!r:.60}")
    if array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be standard deviations, not a covariance matrix, but has shape {array.shape}")
    if size is not None and array.size not in (1, size):
        each = "state" if name == "process_noise" else "measurement"
        raise ValueError(f"{name} must be one number, or one for each {each} ({size}), but has shape {array.shape}")
    return np.broadcast_to(array.ravel(), size or array.size).copy()


@dataclass(frozen=True, kw_only=True)
class Kalman:
    """A Kalman filter, as a controller's `observer`: the steady-state one, or for a nonlinear plant the extended one.

    process_noise: the standard deviation of what is added to the state at each sample; one number, or one for
        each state. By default it enters with the inputs.
    measurement_noise: likewise for the outputs. Either noise, if left out, is sized so that the filter settles
        within some tens of samples, in any units.
    integrators: where constant unknown disturbances act, which the filter also estimates: on the "inputs", on the
        "outputs", wherever they can be detected ("auto"), or nowhere (None). With them there is no offset.
    """

    process_noise: Data = None
    measurement_noise: Data = None
    integrators: Literal["auto", "inputs", "outputs"] | None = "auto"

    def __post_init__(self) -> None:
        choice = self.integrators
        if choice is not None and not (isinstance(choice, str) and choice in ("auto", "inputs", "outputs")):
            raise ValueError(f'integrators must be "auto", "inputs", "outputs" or None, but got {choice!r}')
        for name in ("process_noise", "measurement_noise"):
            if getattr(self, name) is not None:
                values = deviation(name, getattr(self, name)).tolist()
                object.__setattr__(self, name, values[0] if len(values) == 1 else tuple(values))


class Filter(NamedTuple):
    """It estimates x, and then the disturbances. Past inputs are known, so dead time adds nothing to it."""

    places: tuple[int, ...]  # of the disturbances: an input's number, or nu plus an output's
    gain: np.ndarray  # from the innovation to the present estimate
    covariance: np.ndarray  # of the innovation
    # For an extended filter, which works out its own gain: the covariances of the first estimate and of the process
    # noise, and the variances of the measurement noise.
    noises: tuple[np.ndarray, ...] = ()


def disturbance_model(plant: Plant, places: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """How the disturbances enter the next state, and the outputs."""
    on_state = np.append(plant.B, np.zeros((*plant.B.shape[:-1], plant.ny)), -1)
    return on_state[..., list(places)], np.c_[plant.D, np.eye(plant.ny)][:, list(places)]


def _visibility(A: np.ndarray, sources: np.ndarray, C: np.ndarray) -> np.ndarray:
    """The variance that unit noise in each source builds up in each output, within the filter's memory."""
    A, total = A / max(1.0, spectral_radius(A)), np.zeros((len(C), sources.shape[1]))
    for _ in range(max(_MEMORY, len(A))):
        total, sources = total + (C @ sources) ** 2, A @ sources
    return total


def _noises(kalman: Kalman, plant: Plant) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The process noise's covariance as chosen and by default, and the measurement noise's variances."""
    A, B, C = at(plant.A, 0), at(plant.B, 0), plant.C
    unit = mixable_units(A, B @ B.T, C.T @ C)[:, None]
    undriven = unit * hidden_modes(A * unit.T / unit, B / unit)
    sources = np.c_[B, undriven]  # a lasting mode without noise would never be corrected
    shown = _visibility(A, sources, C)
    process = None if kalman.process_noise is None else deviation("process_noise", kalman.process_noise, plant.nx) ** 2
    natural = np.ones(plant.ny)
    for _ in range(20):  # variances at which every source and output counts alike, whatever their units
        natural = ones_for_zeros(shown @ (1 / ones_for_zeros((shown / natural[:, None]).sum(0))))
    if process is not None:
        built_up = _visibility(A, np.eye(plant.nx), C) @ process
        natural = np.where(built_up > 0, built_up, natural)
    variances = natural
    if kalman.measurement_noise is not None:
        variances = deviation("measurement_noise", kalman.measurement_noise, plant.ny) ** 2
        noisiest = (variances / natural).max() if process is None else 1.0
        variances = np.where(variances > 0, variances, _FAINT * natural * (noisiest or 1.0))  # a perfect sensor
    strength = (shown / variances[:, None]).sum(0)
    default = sources * np.where(strength > 0, 1 / ones_for_zeros(strength), 0.0) @ sources.T
    return default if process is None else np.diag(process), default, variances


def _steady_filter(A: np.ndarray, C: np.ndarray, process: np.ndarray, variances: np.ndarray) -> Filter | None:
    whitened = C.T / np.sqrt(variances)
    try:
        P = lqr(A.T, whitened, process, np.eye(len(C)), 0 * whitened)[0]
    except ValueError:
        return None
    covariance = C @ P @ C.T + np.diag(variances)
    return Filter((), np.linalg.solve(covariance, C @ P).T, covariance, (P, process, variances))


def _imprints(plant: Plant, plain: Filter) -> tuple[np.ndarray, np.ndarray]:
    """For every place, the lasting innovation that a disturbance there leaves in a filter that knows of none.

    It is in standard deviations of the innovation. Also returns what a disturbance would show without any filter.
    """
    A, C, gain = at(plant.A, 0), plant.C, at(plant.A, 0) @ plain.gain
    on_state, on_output = (at(matrix, 0) for matrix in disturbance_model(plant, range(plant.nu + plant.ny)))
    imprints = C @ steady_state(A - gain @ C, on_state - gain @ on_output) + on_output
    shown = (_visibility(A, on_state, C) + on_output**2) / np.diag(plain.covariance)[:, None]
    return np.linalg.solve(np.linalg.cholesky(plain.covariance), imprints), np.sqrt(ones_for_zeros(shown.sum(0)))


def _distinct(imprints: np.ndarray, candidates: list[int], nu: int) -> tuple[int, ...]:
    """The largest set of candidates whose disturbances the outputs can tell apart."""
    chosen: list[int] = []
    while len(chosen) < len(imprints):
        sizes = np.linalg.norm(imprints, axis=0)
        if not (left := [i for i in candidates if i not in chosen and sizes[i] > _FAINT]):
            break
        best = max(left, key=lambda i: sizes[i] * (1 if i < nu else _OUTPUT_HANDICAP))
        imprints = imprints - np.outer(imprints[:, best], imprints[:, best] @ imprints) / sizes[best] ** 2
        chosen.append(best)
    return tuple(sorted(chosen))


def _places(choice: str, imprints: np.ndarray, nu: int, before: tuple[int, ...]) -> tuple[int, ...]:
    inputs, outputs = list(range(nu)), list(range(nu, imprints.shape[1]))
    if choice == "auto":
        best = _distinct(imprints, inputs + outputs, nu)
        return before if len(_distinct(imprints, list(before), nu)) == len(before) == len(best) else best
    wanted = inputs if choice == "inputs" else outputs
    if len(_distinct(imprints, wanted, nu)) < len(wanted):
        if choice == "outputs":
            why = "the plant has an integrator of its own, whose drift looks the same"
        else:
            why = "the outputs cannot tell them apart in the steady state" if nu > 1 else "it has no lasting effect"
        raise ValueError(f'integrators on the {choice} cannot be detected: {why}. Try integrators="auto".')
    return tuple(wanted)


def design_filter(kalman: Kalman, plant: Plant, before: tuple[int, ...] = ()) -> Filter:
    """The disturbances stay where they were `before` if they can, so that their estimates keep their meaning."""
    A, C = at(plant.A, 0), plant.C
    process, default, variances = _noises(kalman, plant)
    places: tuple[int, ...] = ()
    plain = kalman.integrators and _steady_filter(A, C, process + default, variances)
    if kalman.integrators and plain:
        imprints, sizes = _imprints(plant, plain)
        places = _places(kalman.integrators, imprints / sizes, plant.nu, before)
        on_state, on_output = (at(matrix, 0) for matrix in disturbance_model(plant, places))
        A, C = np.block([[A, on_state], [0 * on_state.T, np.eye(len(places))]]), np.c_[C, on_output]
        # Each disturbance wanders by as much as lets its estimate follow at the same pace.
        wander = _PACE * np.linalg.pinv(imprints[:, places] / sizes[list(places)]) / sizes[list(places), None]
        process = scipy.linalg.block_diag(process, wander @ wander.T)
    if (plain or not kalman.integrators) and (found := _steady_filter(A, C, process, variances)):
        return found._replace(places=places)
    if hidden_modes(at(plant.A, 0).T, plant.C.T).size:
        raise ValueError(
            "observer: the plant has a mode that does not die away and that no output shows. "
            "Measure it, or leave it out of the model."
        )
    raise ValueError(
        "observer: the filter would never settle. Give process_noise to every state that integrates, "
        "keep it within some orders of magnitude of measurement_noise, or leave either to its default."
    )
