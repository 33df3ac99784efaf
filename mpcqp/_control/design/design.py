"""A controller's keywords, checked and merged into what it had."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..plant.nonlinear.plant import EitherPlant, NonlinearPlant
from ..plant.plant import MODEL, Plant
from .checks import check_cost, check_dead_time, check_disturbance, check_limit_pairs, check_references
from .observer import Filter, design_filter
from .signals import CHANNELS, LIMITS, Lookup, Signal, Signals, make_signal, origins
from .tuning import TUNING, Tuning, clean_tuning, weights_of

KEYWORDS = (*MODEL, *TUNING, *CHANNELS)
Changes = Mapping[str, Any]  # by keyword


class Traits(NamedTuple):
    """What the QP's structure needs to know of a signal or limit. While these stay, new values need no new QP."""

    varies: bool  # it has several rows
    limited: tuple[int, ...]  # the finite components of a limit
    steered: bool  # a reference that was not given, and follows the steady target


def traits_of(name: str, signal: Signal, tuning: Tuning, before: Traits | None) -> Traits:
    """A signal that once had several rows still counts as varying, so that the QP need not be built again."""
    steered = False
    if name in ("x_ref", "u_ref") and not signal.given and tuning["observer"] and tuning["observer"].integrators:
        steered = bool(weights_of(name, tuning).any() and (name == "u_ref" or tuning["Qy"].any()))
    varies = len(signal.rows) > 1 or bool(before and before.varies)
    return Traits(varies, signal.finite_columns() if name in LIMITS else (), steered)


class Design(NamedTuple):
    """All that stays when the signals' values change."""

    plant: EitherPlant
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
        return cls(plant, dict.fromkeys(TUNING) | tuning, traits, origins, found and Filter(*found))


def _nonlinear_plant(old: EitherPlant | None, model: Changes) -> NonlinearPlant:
    plant = model.get("A", old)
    if extra := [name for name in model if name != "A"]:
        raise ValueError(f"{extra[0]} has no meaning beside a NonlinearPlant, which is the whole model")
    if not isinstance(plant, NonlinearPlant) or isinstance(old, Plant):
        raise ValueError("A must stay linear or stay a NonlinearPlant: the other kind needs a new Controller")
    if old and (plant.nx, plant.nu, plant.ny, len(plant.d_op)) != (old.nx, old.nu, old.ny, len(old.d_op)):
        raise ValueError("the new plant must have the sizes of the old: other sizes need a new Controller")
    return plant


def _changed_plant(old: EitherPlant | None, changes: Changes, horizon: int) -> EitherPlant:
    model = {name: changes[name] for name in MODEL if name in changes}
    if isinstance(old, NonlinearPlant) or isinstance(model.get("A"), NonlinearPlant):
        return _nonlinear_plant(old, model)
    if old is None:
        plant = model["A"] if len(model) == 1 and isinstance(model["A"], Plant) else Plant(**model)
    else:
        plant = old._changed(model) if model else old
        if (plant.nx, plant.nu, plant.ny) != (old.nx, old.nu, old.ny):
            raise ValueError("A, B and C must keep their sizes: another plant needs a new Controller")
    for name in "ABE" if model else "":
        shape = getattr(plant, name).shape
        if shape[:-2] not in ((), (horizon,)):
            wanted = f"{shape[1:]}, or {(horizon, *shape[1:])} with one for each stage"
            raise ValueError(f"{name} must have shape {wanted}, but has shape {shape}")
    return plant


def redesign(old: Design | None, kept: Lookup, changes: Changes, horizon: int, sample: int) -> tuple[Design, Signals]:
    """The new design, and the signals that replace `kept` ones. A change that is a `Signal` was checked before."""
    plant = _changed_plant(old and old.plant, changes, horizon)
    with plant._naming():
        retuned = [name for name in TUNING if not old or name in changes]
        tuning = {name: clean_tuning(name, changes.get(name), plant, horizon) for name in retuned}
        if old:
            tuning = old.tuning | tuning if retuned else old.tuning
        plant = plant._for_observer(tuning["observer"] is not None)
        is_unmoved = old and plant is old.plant and "CN" not in changes
        centres = old.origins if old and is_unmoved else origins(plant, tuning["CN"])

        new = {}
        for name in CHANNELS:
            if isinstance(changes.get(name), Signal):
                new[name] = changes[name]
            elif name in changes or not old or not (is_unmoved or np.array_equal(centres[name], old.origins[name])):
                if name in changes or not old or not kept(name).given:
                    new[name] = make_signal(name, changes.get(name), centres[name], horizon, sample)
                elif len(centres[name]) != len(old.origins[name]):
                    matrix, axis = ("E", "columns") if name == "d" else ("CN", "rows")
                    raise ValueError(f"{matrix} must keep its number of {axis}, unless {name} changes with it")

        def signal(name: str) -> Signal:
            return new[name] if name in new else kept(name)

        changed = {name for name, value in changes.items() if not isinstance(value, Signal)}
        check_references(changed, tuning, signal, centres)
        check_limit_pairs(changed, tuning, signal, horizon, sample)
        check_cost(changed, tuning, signal("u_price"))
        if "A" in changed and isinstance(plant, Plant):
            check_dead_time(plant, tuning, horizon)
        if "d" in changed and new["d"].given and not (old and kept("d").given) and isinstance(plant, Plant):
            check_disturbance(plant)

    traits = dict(old.traits) if old else {}
    for name in CHANNELS if retuned else new:
        traits[name] = traits_of(name, signal(name), tuning, traits.get(name))
    found = old and old.filter
    if "observer" in retuned or (old and plant is not old.plant):
        places = found.places if found else ()
        found = tuning["observer"] and design_filter(tuning["observer"], plant._linearised(), places)
    return Design(plant, tuning, traits, centres, found), new
