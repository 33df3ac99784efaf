"""A controller's keywords, checked and merged into what it had."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..plant.naming import naming
from ..plant.plant import MODEL, Plant
from .checks import check_disturbance, check_effects
from .observer import Filter, design_filter
from .signals import CHANNELS, LIMITS, Signal, make_signal, origins
from .tuning import TUNING, Tuning, clean_tuning, weights_of

KEYWORDS = (*MODEL, *TUNING, *CHANNELS)


class Traits(NamedTuple):
    """All that a formulation knows of a signal or limit. Its values may change freely within them."""

    varies: bool
    limited: tuple[int, ...]  # the finite components of a limit
    steered: bool  # a reference for which the steady target stands in


def traits_of(name: str, signal: Signal, tuning: Tuning, before: Traits | None) -> Traits:
    """What once varied keeps its room."""
    steered = False
    if name in ("x_ref", "u_ref") and not signal.given and tuning["observer"] and tuning["observer"].integrators:
        steered = bool(weights_of(name, tuning).any() and (name == "u_ref" or tuning["Qy"].any()))
    varies = len(signal.rows) > 1 or bool(before and before.varies)
    return Traits(varies, signal.finite_columns() if name in LIMITS else (), steered)


class Design(NamedTuple):
    """All that stays when the signals' values change."""

    plant: Plant
    tuning: Tuning
    traits: dict[str, Traits]
    origins: dict[str, np.ndarray]
    filter: Filter | None

    def plain(self) -> tuple[Any, ...]:
        """For pickles, which name no private class."""
        traits = {name: tuple(own) for name, own in self.traits.items()}
        return self.plant, self.tuning, traits, self.origins, self.filter and tuple(self.filter)

    @classmethod
    def from_plain(cls, plain: tuple[Any, ...]) -> Design:
        plant, tuning, traits, origins, found = plain
        traits = {name: Traits(*own) for name, own in traits.items()}
        return cls(plant, tuning, traits, origins, found and Filter(*found))


def _changed_plant(old: Plant | None, changes: Mapping[str, Any], horizon: int) -> Plant:
    model = {name: changes[name] for name in MODEL if name in changes}
    if old is None:
        plant = model["A"] if len(model) == 1 and isinstance(model["A"], Plant) else Plant(**model)
    else:
        plant = old._changed(model) if model else old
        if (plant.nx, plant.nu, plant.ny) != (old.nx, old.nu, old.ny):
            raise ValueError("A, B and C must keep their sizes: another plant needs a new Controller")
    for name in "ABE" if model else "":
        shape = getattr(plant, name).shape
        if shape[:-2] not in ((), (horizon,)):
            raise ValueError(
                f"{name} must have shape {shape[1:]}, or {(horizon, *shape[1:])} with one for each stage, "
                f"but has shape {shape}"
            )
    return plant


def redesign(
    old: Design | None, current: Callable[[str], Signal], changes: Mapping[str, Any], horizon: int, sample: int
) -> tuple[Design, dict[str, Signal]]:
    """Also returns the new signals; `current` gives the others. A change may be a `Signal`, checked before."""
    plant = _changed_plant(old and old.plant, changes, horizon)
    with naming(plant):
        return _redesign(old, plant, current, changes, horizon, sample)


def _redesign(
    old: Design | None,
    plant: Plant,
    current: Callable[[str], Signal],
    changes: Mapping[str, Any],
    horizon: int,
    sample: int,
) -> tuple[Design, dict[str, Signal]]:
    retuned = {
        name: clean_tuning(name, changes.get(name), plant, horizon) for name in TUNING if not old or name in changes
    }
    tuning = old.tuning | retuned if old and retuned else old.tuning if old else retuned
    plant = plant._for_observer(tuning["observer"] is not None)
    moved = not old or plant is not old.plant or "CN" in changes
    centres = origins(plant, tuning["CN"]) if moved or not old else old.origins

    signals = {}
    for name in CHANNELS:
        if isinstance(changes.get(name), Signal):
            signals[name] = changes[name]
        elif name in changes or not old or (moved and not np.array_equal(centres[name], old.origins[name])):
            if name in changes or not old or not current(name).given:
                signals[name] = make_signal(name, changes.get(name), centres[name], horizon, sample)
            elif len(centres[name]) != len(old.origins[name]):
                matrix, axis = ("E", "columns") if name == "d" else ("CN", "rows")
                raise ValueError(f"{matrix} must keep its number of {axis}, unless {name} changes with it")

    def signal(name: str) -> Signal:
        return signals[name] if name in signals else current(name)

    fresh = {name for name, value in changes.items() if not isinstance(value, Signal)}
    check_effects(fresh, plant, tuning, signal, centres, horizon, sample)
    if "d" in fresh and signals["d"].given and not (old and current("d").given):
        check_disturbance(plant)

    traits = dict(old.traits) if old else {}
    traits |= {
        name: traits_of(name, signal(name), tuning, traits.get(name)) for name in (CHANNELS if retuned else signals)
    }
    found = old and old.filter
    if "observer" in retuned or (old and plant is not old.plant):
        found = tuning["observer"] and design_filter(tuning["observer"], plant, found.places if found else ())
    return Design(plant, tuning, traits, centres, found), signals
