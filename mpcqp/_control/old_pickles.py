"""Reads the pickles of a controller that kept its keywords in `_options`, as those of version 0.1.0 do."""

from typing import Any

import numpy as np

from .._solver.settings import check_settings
from .design import redesign
from .kernels.records import NO_PLAN


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    """The state that `Controller.__getstate__` would give for the same controller."""
    horizon, plan, keywords = old["_horizon"], old["_plan"], old["_options"] | old["_signals"]
    design, signals = redesign(None, keywords.__getitem__, keywords, horizon, old["_sample"])
    plant, prediction = design.plant, None
    if plan is not None:
        x = plan.x[:, : plant.nx]
        prediction = x, plan.u, x @ plant.C.T + np.vstack([plan.u, plan.u[-1]]) @ plant.D.T
    memory = dict(
        clock=[old["_sample"], NO_PLAN if plan is None else min(old["_plan_age"], horizon - 1)],
        past=old["_u_last"][None],
        plan=0.0 if plan is None else plan.u,
        estimate=plant.x_op,
        prior=plant.x_op,
    )
    kept = {name: old[name] for name in ("_horizon", "_on_failure", "_first_u_last", "_solution")}
    kept |= dict(_settings=check_settings(old["_settings"]), _first_estimate=None)
    return kept | dict(design=design, signals=signals, memory=memory, prediction=prediction)
