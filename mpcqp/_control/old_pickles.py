"""Opens the pickles of version 0.1.0, which name private classes that have moved or gone."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

from .design.design import redesign
from .design.signals import Signal
from .step.records import NO_PLAN

_FORMER_HOMES = {
    "mpcqp._control.design": ("Design",),
    "mpcqp._control.formulation": ("Formulation", "Traits"),
    "mpcqp._control.observer": ("Filter",),
    "mpcqp._control.plant": ("Plant",),
    "mpcqp._control.signals": ("Signal",),
    "mpcqp._solver.layer": ("LayerCore",),
}


class _Fields(tuple[Any, ...]):
    """Stands in for each of them. It is the plain tuple that today's pickles hold in the same place."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


for _home, _names in _FORMER_HOMES.items():
    _module = sys.modules[_home] = import_module(_home) if find_spec(_home) else ModuleType(_home)
    vars(_module).update(dict.fromkeys(_names, _Fields))


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """Today's state of a controller, from the earliest form, which kept its keywords in `_options`."""
    horizon, plan = old["_horizon"], old["_plan"]
    keywords = old["_options"] | {name: Signal(*signal) for name, signal in old["_signals"].items()}
    design, signals = redesign(None, keywords.__getitem__, keywords, horizon, old["_sample"])
    plant, prediction = design.plant._linearised(), None
    if plan is not None:
        x = plan.x[:, : plant.nx]
        prediction = x, plan.u, x @ plant.C.T + np.vstack([plan.u, plan.u[-1]]) @ plant.D.T
    age, inputs = (NO_PLAN, 0.0) if plan is None else (min(old["_plan_age"], horizon - 1), plan.u)
    memory = dict(clock=[old["_sample"], age], past=old["_u_last"][None], plan=inputs)
    memory |= dict(estimate=plant.x_op, prior=plant.x_op)
    kept = {name: old[name] for name in ("_horizon", "_on_failure", "_first_u_last", "_solution")}
    kept |= dict(_settings=old["_settings"], _first_estimate=None)
    return kept | dict(design=design.plain(), signals=signals, memory=memory, prediction=prediction)
