"""What a controller should do, from the documentation alone: a plant stepped in quarter samples, and a dense QP."""

from dataclasses import dataclass

import numpy as np
import piqp
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import cont2discrete

import mpcqp

DT, PARTS = 0.4, 4


@dataclass
class Truth:
    """A plant in continuous time. Its methods take deviations; `inputs` has a row for each sample up to this one."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    quarters: np.ndarray  # the dead time of each input
    op: dict

    def __post_init__(self):
        self._A, both = cont2discrete((self.A, np.c_[self.B, self.E], self.C, 0), DT / PARTS)[:2]
        self._B, self._E = np.split(both, [len(self.quarters)], axis=1)

    def as_plant(self):
        ops = {f"{name}_op": value for name, value in self.op.items()}
        matrices = dict(A=self.A, B=self.B, C=self.C, D=self.D, E=self.E)
        return mpcqp.Plant(**matrices, **ops, dt=DT, continuous=True, delay=self.quarters * DT / PARTS)

    def _arriving(self, inputs, part):
        rows = np.maximum(len(inputs) - 1 + (part - self.quarters) // PARTS, 0)
        return np.array([inputs[row][j] for j, row in enumerate(rows)])

    def advance(self, x, inputs, d):
        for part in range(PARTS):
            x = self._A @ x + self._B @ self._arriving(inputs, part) + self._E @ d
        return x

    def output(self, x, inputs):
        return self.C @ x + self.D @ self._arriving(inputs, 0)


class Filter:
    """The Kalman filter without integrators."""

    def __init__(self, truth, process, measurement):
        self.truth, self.prior, self.noise = truth, np.zeros(len(truth.A)), measurement**2 * np.eye(len(truth.C))
        A = np.linalg.matrix_power(truth._A, PARTS)
        self.P = solve_discrete_are(A.T, truth.C.T, process**2 * np.eye(len(A)), self.noise)

    def estimate(self, y, past):
        seen = ~np.isnan(y)
        C, surprise = self.truth.C[seen], (y - self.truth.output(self.prior, [*past, past[-1]]))[seen]
        return self.prior + self.P @ C.T @ np.linalg.solve(C @ self.P @ C.T + self.noise[seen][:, seen], surprise)


def _value(options, name, sample, stage, default):
    """The row of a keyword for `sample`, or for `stage` if its rows belong to the horizon."""
    value = options.get(name, default)
    advances = isinstance(value, mpcqp.Preview) or name in ("x_ref", "y_ref", "u_ref", "u_price", "d")
    rows = np.atleast_2d(getattr(value, "rows", value))
    return rows[min(sample if advances else stage, len(rows) - 1)]


def plan(truth, x, past, options, now):
    """The optimal (x, u, y) in the plant's units, or None. Weights are diagonals, with or without a stage axis."""
    N, nu, op = options["horizon"], len(truth.quarters), truth.op
    starts = (
        np.cumsum([0, *options["blocks"][:-1]]) if "blocks" in options else range(options.get("control_horizon", N))
    )
    # Everything is a matrix on (the moves, 1).
    size = len(starts) * nu
    moves, one = np.eye(size, size + 1).reshape(-1, nu, size + 1), np.eye(size + 1)[-1]
    inputs, states, outputs = [np.outer(u, one) for u in past], [np.outer(x, one)], []
    for t in range(N):
        inputs.append(moves[np.searchsorted(starts, t, "right") - 1])
        outputs.append(truth.output(states[-1], inputs))
        d = _value(options, "d", now + t, t, op["d"]) - op["d"]
        states.append(truth.advance(states[-1], inputs, np.outer(d, one)))
    outputs.append(truth.output(states[-1], [*inputs, inputs[-1]]))
    signals = dict(x=states, u=inputs[len(past) :], y=outputs)
    signals = {name: np.array(rows) + np.outer(op[name], one) for name, rows in signals.items()}
    signals["rate"] = np.diff(inputs[len(past) - 1 :], axis=0)
    direct = (truth.D[:, truth.quarters == 0] != 0).any(1)

    H, rows, slack_costs = np.zeros((size + 1, size + 1)), [], []

    def limit(row, lower, upper, l1=0.0, l2=0.0):
        if np.isfinite([lower, upper]).any():
            slack_costs.extend([(l1, l2)] * bool(l1 or l2))
            rows.append((row, lower, upper, len(slack_costs) if l1 or l2 else 0))

    for t in range(N + 1):
        for name, weight in dict(x="Q", y="Qy", u="R", rate="R_rate").items():
            if t < len(signals[name]):
                signal, stage = signals[name][t], min(t, N - 1)
                error = signal - np.outer(_value(options, f"{name}_ref", now + t, t, op.get(name, 0.0)), one)
                diagonal = _value(options, "QN" if (weight, t) == ("Q", N) and "QN" in options else weight, 0, stage, 0)
                H += error.T @ (error * (diagonal * ~(direct & (t == N)) if name == "y" else diagonal).reshape(-1, 1))
                for i, row in enumerate(signal):
                    stage = t - (name == "x" or (name == "y" and not direct[i]))

                    def entry(key, default, i=i, t=t, stage=stage, signal=signal):
                        return np.broadcast_to(_value(options, key, now + t, stage, default), len(signal))[i]

                    if 0 <= stage < N:
                        penalties = entry(f"{name}_soft_l1", 0.0), entry(f"{name}_soft_l2", 0.0)
                        limit(row, entry(f"{name}_min", -np.inf), entry(f"{name}_max", np.inf), *penalties)
                    if name == "u":
                        H[:, -1] += entry("u_price", 0.0) * row
                        if entry("u_l1", 0.0):
                            limit(error[i], 0.0, 0.0, entry("u_l1", 0.0))
    for i, row in enumerate(options.get("CN", np.zeros((0, len(x)))) @ signals["x"][N]):
        limit(row, *(_value(options, f"gN_{side}", now + N, 0, None)[i] for side in ("min", "max")))

    slacks, (l1, l2) = np.eye(len(slack_costs) + 1)[:, 1:], np.reshape(slack_costs, (-1, 2)).T
    G, h = [np.c_[np.zeros((len(l1), size)), -slacks[1:]]], [0 * l1]
    for row, lower, upper, slack in rows:
        for sign, bound in ((-1, lower), (1, upper)):
            if np.isfinite(bound):
                G.append(np.r_[sign * row[:-1], -slacks[slack]][None])
                h.append([sign * (bound - row[-1])])
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-10
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-12
    P = block_diag(H[:-1, :-1], np.diag(l2))
    solver.setup(P, np.r_[H[:-1, -1], l1], None, None, np.vstack(G), None, np.concatenate(h))
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    return tuple(signals[name] @ np.r_[solver.result.x[:size], 1] for name in "xuy")
