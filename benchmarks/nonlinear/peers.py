"""A case as an optimal control problem for IPOPT, Fatrop and acados. It shares only the tracing of f with mpcqp."""

import contextlib
import io
import os
import tempfile
from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from numpy import inf

from mpcqp._control.plant.nonlinear.tracing import expression_for

from .plants import Case

Solve = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""From a guess of the states, whose first is the true one, and of the inputs, to the seconds taken and the plan."""


def runge_kutta(f: Callable[..., Any], x: Any, u: Any, dt: float, substeps: int) -> Any:
    for _ in range(substeps):
        rates = [f(x, u)]
        for reach in (0.5, 0.5, 1):
            rates.append(f(x + reach * dt / substeps * rates[-1], u))
        x = x + dt / substeps / 6 * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3])
    return x


class Ocp:
    """Its state s is x, and the last input too if rates have a weight. The outputs must not depend on the input."""

    def __init__(self, case: Case) -> None:
        plant, self.tuning, self.horizon = case.plant, case.tuning, case.tuning["horizon"]
        nx, nu = self.nx, self.nu = plant["states"], plant["inputs"]
        self.size, self.u_op = nx + nu * ("R_rate" in case.tuning), np.zeros(nu) + plant.get("u_op", 0)
        s, u, x = ca.SX.sym("s", self.size), ca.SX.sym("u", nu), ca.SX.sym("x", nx)
        f, h = (
            ca.Function(name, [x, u], [expression_for(name, plant.get(name, lambda x, _: x), [x, u])])
            for name in ("f", "output")
        )
        y, following = h(s[:nx], self.u_op), runge_kutta(f, s[:nx], u, plant["dt"], plant.get("substeps", 1))
        self.s, self.u, self.following = s, u, ca.vertcat(following, u)[: self.size]
        misses = dict(
            Q=s[:nx] - self.given("x_ref", nx, plant.get("x_op", 0)), Qy=y - self.given("y_ref", y.numel(), 0)
        )
        self.last_squares = self._squares(misses)
        self.squares = self._squares(misses | dict(R=u - self.u_op, R_rate=u - s[-nu:] if self.size > nx else 0 * u))
        self.limits = {prefix: self._limits(prefix, value) for prefix, value in dict(x=s[:nx], y=y, u=u).items()}

    def given(self, name: str, size: int, default: Any) -> np.ndarray:
        return np.zeros(size) + self.tuning.get(name, default)  # type: ignore[no-any-return]

    def _squares(self, misses: dict[str, Any]) -> Any:
        """The cost is half the sum of their squares."""
        weighted = [(self.given(name, miss.numel(), 0), miss) for name, miss in misses.items()]
        return ca.vertcat(*(np.sqrt(weight[i]) * miss[i] for weight, miss in weighted for i in np.flatnonzero(weight)))

    def _limits(self, prefix: str, value: Any) -> list[tuple[int, Any, float, float, float]]:
        """Each has its index, its expression, its bounds and its price."""
        sides = (("min", -inf), ("max", inf), ("soft_l1", 0))
        low, high, price = (self.given(f"{prefix}_{side}", value.numel(), default) for side, default in sides)
        return [(i, value[i], low[i], high[i], price[i]) for i in np.flatnonzero(np.isfinite(low) | np.isfinite(high))]


def nlp_solver(ocp: Ocp, name: str, tol: float = 1e-6) -> Solve:
    """CasADi's "ipopt" or "fatrop", tuned for a guess that is near."""
    N, rows, variables, places, cost = ocp.horizon, [], [], [], 0
    states, start = [ca.SX.sym("s", ocp.size) for _ in range(N + 1)], ca.SX.sym("start", ocp.size)
    for t, s in enumerate(states):
        u = ca.SX.sym("u", ocp.nu)

        def here(expression: Any, s: Any = s, u: Any = u) -> Any:
            return ca.substitute(expression, ca.vertcat(ocp.s, ocp.u), ca.vertcat(s, u))

        places.append(sum(each.numel() for each in variables))
        variables += [s, u][: 1 + (t < N)]
        cost += ca.sumsqr(here(ocp.squares if t < N else ocp.last_squares)) / 2
        gaps = ([states[t + 1] - here(ocp.following)] if t < N else []) + [s - start] * (t == 0)
        rows += [(gap, 0, 0) for gap in ca.vertsplit(ca.vertcat(*gaps))] if gaps else []
        for _, value, low, high, price in ocp.limits["u"] * (t < N) + (ocp.limits["x"] + ocp.limits["y"]) * (t > 0):
            if price:
                variables.append(slack := ca.SX.sym("slack"))
                sides = [(here(value) + slack, low, inf), (here(value) - slack, -inf, high), (slack, 0, inf)]
                rows, cost = rows + [side for side in sides if side[1:] != (-inf, inf)], cost + price * slack
            else:
                rows.append((here(value), low, high))
    (values, lower, upper), z = zip(*rows, strict=True), ca.vertcat(*variables)
    own: dict[str, Any] = {
        name: dict(print_level=0, tol=tol, mu_init=1e-7) | (dict(sb="yes") if name == "ipopt" else {})
    }
    if name == "fatrop":
        own |= dict(structure_detection="auto", equality=np.equal(lower, upper).tolist())
    solver = ca.nlpsol(name, name, dict(x=z, p=start, f=cost, g=ca.vertcat(*values)), own | dict(print_time=False))
    at_states, at_inputs = np.c_[places] + np.arange(ocp.size), np.c_[places[:-1]] + ocp.size + np.arange(ocp.nu)

    def solve(s: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        guess = np.zeros(z.numel())
        guess[at_states], guess[at_inputs], began = s, u, perf_counter()
        found = solver(x0=guess, p=s[0], lbg=lower, ubg=upper)["x"].full().ravel()
        seconds = perf_counter() - began
        return seconds if solver.stats()["success"] else inf, found[at_states], found[at_inputs]

    return solve


def acados_solver(ocp: Ocp, name: str) -> Solve:
    """Its real-time iteration, timed by its own clock. Raises ImportError unless `acados_template` is installed."""
    from acados_template import AcadosOcp, AcadosOcpSolver

    problem, far = AcadosOcp(), 1e5  # older versions take no infinite bound
    model, cost, limits, options = problem.model, problem.cost, problem.constraints, problem.solver_options
    model.name, model.x, model.u, model.disc_dyn_expr, limits.x0 = name, ocp.s, ocp.u, ocp.following, np.zeros(ocp.size)
    for end, squares in {"": ocp.squares, "_e": ocp.last_squares}.items():
        setattr(model, f"cost_y_expr{end}", squares)
        for field, value in dict(
            cost_type="NONLINEAR_LS", W=np.eye(squares.numel()), yref=np.zeros(squares.numel())
        ).items():
            setattr(cost, field + end, value)
    for prefix, own in ocp.limits.items():
        if not own:
            continue
        index, values, low, high, price = zip(*own, strict=True)
        fields = {
            f"lb{prefix}": np.clip(low, -far, far),
            f"ub{prefix}": np.clip(high, -far, far),
            f"idxb{prefix}": np.array(index),
        }
        if prefix == "y":  # on the next state
            fields = dict(lh=fields["lby"], uh=fields["uby"])
            model.con_h_expr = ca.substitute(ca.vertcat(*values), ocp.s, ocp.following)
        for end in ("", "_e")[: 1 + (prefix == "x")]:
            for field, value in (fields | (dict(idxsbx=np.flatnonzero(price)) if any(price) else {})).items():
                setattr(limits, field + end, value)
            for field in ("zl", "zu", "Zl", "Zu") if any(price) else ():
                setattr(cost, field + end, np.compress(price, price) * float(field.islower()))
    problem.dims.N = options.tf = ocp.horizon  # it weighs each stage by its length
    options.integrator_type, options.nlp_solver_type, options.hpipm_mode = "DISCRETE", "SQP_RTI", "SPEED"
    options.qp_solver_cond_N, options.qp_solver_warm_start = max(ocp.horizon // 4, 1), 1
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        problem.code_export_directory = os.path.join(folder, "code")
        solver = AcadosOcpSolver(problem, json_file=os.path.join(folder, "ocp.json"), verbose=False)

    def solve(s: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        for field, rows in dict(x=s, u=u, lbx=s[:1], ubx=s[:1]).items():
            for t, row in enumerate(rows):
                solver.set(t, field, row)
        solver.solve()
        plan = (np.array([solver.get(t, field) for t in range(len(rows))]) for field, rows in dict(x=s, u=u).items())
        return float(np.ravel(solver.get_stats("time_tot"))[0]), next(plan), next(plan)

    return solve
