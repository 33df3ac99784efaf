"""From a plant, weights and limits to the fields of a `Problem`.

With a rate cost or limit, the last input becomes part of the state. An output limit is a mixed row
on the next output, C(A x + B u + E d), or on the present one where D feeds through.
"""

import re
from typing import Any

import numpy as np

from .._problem.arrays import clean
from .._problem.fields import Field
from .._problem.validation import check_order, check_semidefinite, symmetric
from .plant import Plant

WEIGHTS = dict(Q="nx", Qy="ny", R="nu", R_rate="nu")
LIMITED = dict(u="nu", rate="nu", x="nx", y="ny")
LIMITS = [f"{prefix}_{side}" for prefix in LIMITED for side in ("min", "max")]
PENALTIES = [f"{prefix}_soft_{norm}" for prefix in "xy" for norm in ("l1", "l2")]
_KINDS: dict[str, Any] = dict(min="lower", max="upper", l1="penalty", l2="penalty")


def _weight(name: str, value: Any, size: int) -> np.ndarray:
    matrix = symmetric(name, clean(name, value, Field("weight", ("n", "n"), staged=False), (size, size), 1))
    check_semidefinite(name, matrix)
    return matrix.copy()


def _side_by_side(*parts: np.ndarray, axis: int = -1, dimensions: int = 1) -> np.ndarray:
    """Concatenate, giving all parts a stage axis if one has it."""
    stages = max(part.shape[:-dimensions] for part in parts)
    return np.concatenate([np.broadcast_to(part, stages + part.shape[-dimensions:]) for part in parts], axis)


def _padded(array: np.ndarray, *extra: int) -> np.ndarray:
    """With zeros appended to its last axes."""
    grown = np.zeros(np.add(array.shape, (0,) * (array.ndim - len(extra)) + extra))
    grown[tuple(map(slice, array.shape))] = array
    return grown


class Formulation:
    def __init__(self, plant: Plant, options: dict[str, Any], horizon: int) -> None:
        self.plant, self.horizon = plant, horizon
        self.weights = {name: _weight(name, options.get(name), getattr(plant, size)) for name, size in WEIGHTS.items()}
        self.limits = {}
        for name in LIMITS + PENALTIES:
            size, field = getattr(plant, LIMITED[name.split("_")[0]]), Field(_KINDS[name.split("_")[-1]], ("n",))
            self.limits[name] = clean(name, options.get(name), field, (size,), horizon).copy()
        for prefix in LIMITED:
            check_order(f"{prefix}_min", f"{prefix}_max", *self.limits_of(prefix))
        self.present_limits = {name: np.atleast_2d(self.limits[name])[0] for name in LIMITS}
        self.rate_rows, self.output_rows = self._limited("rate"), self._limited("y")
        self.memory = plant.nu if len(self.rate_rows) or self.weights["R_rate"].any() else 0
        """How many states hold the last input."""
        self.feeds_through = np.count_nonzero(plant.D, axis=1) > 0
        self.fields = self._dynamics() | self._stage_cost() | self._constraints()
        self._set_terminal_cost(options.get("QN"))

    def limits_of(self, prefix: str) -> tuple[np.ndarray, np.ndarray]:
        return self.limits[f"{prefix}_min"], self.limits[f"{prefix}_max"]

    def is_weighted(self, reference: str) -> bool:
        return bool(self._pulls[reference].any() or self._last_pulls[reference].any())

    def translate(self, explanation: str) -> str:
        """A solution's explanation, with its mixed rows named as the output and rate limits that they are."""
        outputs = len(self.output_rows)

        def rename(match: re.Match[str]) -> str:
            side, row, stages = match[1], int(match[2]), match[3]
            if row >= outputs:
                return f"rate_{side}[{self.rate_rows[row - outputs]}] at {stages}"
            if not self.feeds_through[self.output_rows[row]]:
                stages = re.sub(r"\d+\b(?! stages)", lambda number: str(int(number[0]) + 1), stages)
            return f"y_{side}[{self.output_rows[row]}] at {stages}"

        text = re.sub(r"g_(min|max)\[(\d+)\] at (.*?)(?= and | cannot )", rename, explanation)
        if "y_m" not in text:  # a rate limit cannot be softened
            return re.sub(r", or soften them with g_soft_l1 or g_soft_l2", "", text)
        return text.replace("g_soft", "y_soft")

    def _limited(self, prefix: str) -> np.ndarray:
        lower, upper = self.limits_of(prefix)
        return np.flatnonzero(np.atleast_2d(np.isfinite(lower) | np.isfinite(upper)).any(0))

    def _dynamics(self) -> dict[str, np.ndarray]:
        remember = np.eye(self.memory, self.plant.nu)
        B = _side_by_side(self.plant.B, remember, axis=-2, dimensions=2)
        return dict(A=_padded(self.plant.A, self.memory, self.memory), B=B)

    def _stage_cost(self) -> dict[str, np.ndarray]:
        plant, weights, n = self.plant, self.weights, self.plant.nx + self.memory
        everything = np.eye(n + plant.nu)
        x, u = everything[: plant.nx], everything[n:]
        terms = dict(x_ref=(x, weights["Q"]), y_ref=(plant.C @ x + plant.D @ u, weights["Qy"]), u_ref=(u, weights["R"]))
        self._pulls = {name: -weight @ picker for name, (picker, weight) in terms.items()}
        H: Any = sum(picker.T @ weight @ picker for picker, weight in terms.values())
        if self.memory:
            change = u - everything[plant.nx : n]
            H = H + change.T @ weights["R_rate"] @ change
        return dict(Q=H[:n, :n], S=H[:n, n:], R=H[n:, n:])

    def _constraints(self) -> dict[str, np.ndarray]:
        plant, limits, outputs, rates = self.plant, self.limits, self.output_rows, self.rate_rows
        now = self.feeds_through[:, None]
        C, D = np.where(now, plant.C, plant.C @ plant.A), np.where(now, plant.D, plant.C @ plant.B)
        change = np.eye(plant.nu)[rates]
        before = np.hstack([np.zeros((len(rates), plant.nx)), -change[:, : self.memory]])
        fields = dict(
            C=_side_by_side(_padded(C[..., outputs, :], 0, self.memory), before, axis=-2, dimensions=2),
            D=_side_by_side(D[..., outputs, :], change, axis=-2, dimensions=2),
        )
        for side, absent in (("min", -np.inf), ("max", np.inf)):
            fields[f"u_{side}"] = limits[f"u_{side}"]
            fields[f"x_{side}"] = _side_by_side(limits[f"x_{side}"], np.full(self.memory, absent))
            fields[f"g_{side}"] = _side_by_side(limits[f"y_{side}"][..., outputs], limits[f"rate_{side}"][..., rates])
        for norm in ("soft_l1", "soft_l2"):
            fields[f"x_{norm}"] = _padded(limits[f"x_{norm}"], self.memory)
            fields[f"g_{norm}"] = _padded(limits[f"y_{norm}"][..., outputs], len(rates))
        return fields

    def _set_terminal_cost(self, QN: Any) -> None:
        """Also find how qN follows from the last references and drift."""
        plant, fields, n = self.plant, self.fields, self.plant.nx + self.memory
        if isinstance(QN, str):
            if QN != "lqr":
                raise ValueError(f'QN must be a weight or "lqr", but got {QN!r}')
            A, B = (fields[name][-1] if fields[name].ndim == 3 else fields[name] for name in "AB")
            fields["QN"], K = _lqr(A, B, fields["Q"], fields["S"], fields["R"])
            # The LQR's linear term for a constant (q, r, c) solves p = q + K'r + (A + BK)'(p + P c).
            closed = A + B @ K
            summed = np.linalg.inv(np.eye(n) - closed)
            self._last_pulls = {name: pull @ np.vstack([np.eye(n), K]) @ summed for name, pull in self._pulls.items()}
            self._drift_pull = fields["QN"] @ closed @ summed
            return
        Q = self.weights["Q"] if QN is None else _weight("QN", QN, plant.nx)
        seen = ~self.feeds_through
        x, Qy = np.eye(plant.nx, n), self.weights["Qy"] * np.outer(seen, seen)
        fields["QN"] = x.T @ (Q + plant.C.T @ Qy @ plant.C) @ x
        self._last_pulls = dict(x_ref=-Q @ x, y_ref=-Qy @ plant.C @ x, u_ref=np.zeros((plant.nu, n)))
        self._drift_pull = np.zeros((n, n))

    def signal_fields(self, windows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The fields that depend on the references and the disturbance, given from now to N steps ahead."""
        N, n = self.horizon, self.plant.nx + self.memory
        linear, qN, fields = np.zeros((N, n + self.plant.nu)), np.zeros(n), dict(c=np.zeros((N, n)))
        for name, window in windows.items():
            if name in self._pulls:
                linear += window[:N] @ self._pulls[name]
                qN += window[N] @ self._last_pulls[name]
        if "d" in windows:
            drift = fields["c"][:, : self.plant.nx] = (self.plant.E @ windows["d"][:N, :, None])[..., 0]
            qN += fields["c"][-1] @ self._drift_pull
            shift = _padded((drift @ self.plant.C.T * ~self.feeds_through)[:, self.output_rows], len(self.rate_rows))
            if len(self.output_rows):
                fields |= {name: self.fields[name] - shift for name in ("g_min", "g_max")}
        return fields | dict(q=linear[:, :n], r=linear[:, n:], qN=qN)


def _lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, S: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import solve_discrete_are

    try:
        P = solve_discrete_are(A, B, 0.5 * (Q + Q.T), 0.5 * (R + R.T), s=S)
        K = -np.linalg.solve(R + B.T @ P @ B, S.T + B.T @ P @ A)
        if np.abs(np.linalg.eigvals(A + B @ K)).max() < 1 - 1e-10:
            return P, K
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise ValueError(
        'QN="lqr" needs a stabilising LQR: every mode that is not stable must be reachable by the inputs '
        "and seen by the weights"
    )
