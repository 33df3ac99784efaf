"""Pieces from which problems are put together, and the same problem in other terms."""

from typing import Any

import numpy as np

from .problems import Fields

# Each field's axes at one stage, and what stands for it when it is left out.
AXES = dict(A="xx", B="xu", c="x", Q="xx", S="xu", R="uu", q="x", r="u", C="gx", D="gu")
AXES |= dict(x0="x", QN="xx", qN="x", CN="fx", gN_min="f", gN_max="f")
AXES |= {f"{row}_{side}": row for row in "xug" for side in ("min", "max")}
AXES |= {f"{row}_soft_{norm}": row for row in "xg" for norm in ("l1", "l2")}
DEFAULTS = {name: {"min": -np.inf, "max": np.inf}.get(name[-3:], 0.0) for name in AXES}


def sizes_of(fields: Fields) -> dict[str, int]:
    nx, nu = np.shape(fields["B"])[-2:]
    ng = np.shape(fields.get("C", fields.get("D", np.zeros((0, 0)))))[-2]
    return dict(x=nx, u=nu, g=ng, f=len(fields.get("CN", ())))


def in_full(fields: Fields) -> Fields:
    """Every field as an array of its shape at one stage, with a time axis only if it had one."""
    sizes, full = sizes_of(fields), dict(horizon=fields["horizon"])
    for name, axes in AXES.items():
        value, shape = np.asarray(fields.get(name, DEFAULTS[name]), float), tuple(sizes[axis] for axis in axes)
        full[name] = value if value.shape[-len(shape) :] == shape else np.full(shape, value)
    if "QN" not in fields:
        full["QN"] = full["Q"][-1] if full["Q"].ndim == 3 else full["Q"]
    return full


def enlarged(fields: Fields, **more: int) -> Fields:
    """A copy with more states (x), inputs (u) or mixed rows (g) at the end, all at their defaults."""
    larger = in_full(fields)
    for name, axes in AXES.items():
        old = larger[name]
        growth = [0] * (old.ndim - len(axes)) + [more.get(axis, 0) for axis in axes]
        larger[name] = np.full([size + extra for size, extra in zip(old.shape, growth, strict=True)], DEFAULTS[name])
        larger[name][tuple(map(slice, old.shape))] = old
    return larger


def with_rates(fields: Fields, limit: Any = np.inf, weight: Any = 0.0, last: Any = 0.0) -> Fields:
    """Remembers the last input as further states, to limit its changes (by stage, if `limit` is 2-D) and weigh them."""
    sizes = sizes_of(fields)
    nx, nu, ng = sizes["x"], sizes["u"], sizes["g"]
    new, one = enlarged(fields, x=nu, g=nu), np.eye(nu)
    new["x0"][nx:], new["B"][..., nx:, :] = last, one
    new["C"][..., ng:, nx:], new["D"][..., ng:, :] = -one, one
    new["Q"][..., nx:, nx:], new["S"][..., nx:, :], new["R"] = weight * one, -one * weight, new["R"] + weight * one
    for name, sign in (("g_min", -1), ("g_max", 1)):
        if np.ndim(limit) > new[name].ndim:
            new[name] = np.tile(new[name], (fields["horizon"], 1))
        new[name][..., ng:] = sign * np.asarray(limit)
    return new


def following(Q: np.ndarray, target: Any, QN: np.ndarray | None = None) -> Fields:
    """The cost of missing a state, or a path of N+1 states."""
    target, QN = np.asarray(target, float), Q if QN is None else QN
    along, end = (target[:-1], target[-1]) if target.ndim == 2 else (target, target)
    return dict(Q=Q, QN=QN, q=-along @ Q, qN=-QN @ end)


def ending_at(rows: np.ndarray, lower: Any, upper: Any = None) -> Fields:
    return dict(CN=rows, gN_min=lower, gN_max=lower if upper is None else upper)


def in_other_units(fields: Fields, X: np.ndarray, U: np.ndarray, cost: float) -> Fields:
    """The same problem with x multiplied by X, u by U and the cost by `cost`."""
    factors = dict(A=np.outer(X, 1 / X), B=np.outer(X, 1 / U), S=cost / np.outer(X, U), R=cost / np.outer(U, U))
    factors |= dict(D=1 / U, r=cost / U, u_min=U, u_max=U, x_soft_l2=cost / X**2, g_soft_l1=cost, g_soft_l2=cost)
    for names, factor in (
        ("x0 c x_min x_max", X),
        ("C CN", 1 / X),
        ("q qN x_soft_l1", cost / X),
        ("Q QN", cost / np.outer(X, X)),
    ):
        factors |= dict.fromkeys(names.split(), factor)
    return {name: value * factors[name] if name in factors else value for name, value in fields.items()}


def moved(fields: Fields, offset: np.ndarray) -> Fields:
    """The same problem with `offset` added to its states."""
    full = in_full(fields)
    shifts = dict(x0=offset, x_min=offset, x_max=offset, c=offset - full["A"] @ offset)
    shifts |= dict(q=-full["Q"] @ offset, r=-offset @ full["S"], qN=-full["QN"] @ offset)
    shifts |= dict.fromkeys(("g_min", "g_max"), full["C"] @ offset)
    shifts |= dict.fromkeys(("gN_min", "gN_max"), full["CN"] @ offset)
    return full | {name: full[name] + shift for name, shift in shifts.items()}


def with_bystander(fields: Fields, norm: str, penalty: float) -> Fields:
    """One more state, coupled to nothing, and stuck outside a soft bound."""
    new = enlarged(fields, x=1)
    new["A"][..., -1, -1], new["x0"][-1], new["x_max"][..., -1], new[f"x_soft_{norm}"][..., -1] = 1, 5, 1, penalty
    return new
