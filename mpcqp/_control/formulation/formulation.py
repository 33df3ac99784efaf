"""From a plant, its tuning and its limits to a QP, and to the maps that take each sample's signals into it.

The QP is in deviations from the operating point. Its state z is x and then past inputs, where dead time, a rate term
or blocking needs them. At a stage where the input is held, the plant reads the remembered input, and the QP's own
input v has no effect. The signals of one stage lie side by side in one row s: those of `SIGNALS`, the estimated
disturbances, and the steady target's free coefficients.

Where the powers of A cancel, z holds x in Schur coordinates instead, and limits on x become mixed rows.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._problem.fields import Sizes
from ..._problem.problem import Problem
from ..._problem.validation import check_memory
from ..._report.conflict import Bound
from ..._solver.settings import Settings, forbidden_bounds
from ..design.design import Design
from ..design.signals import SIGNALS
from ..design.tuning import moves_of
from ..plant.modes import at, ones_for_zeros, powers_cancel, schur_coordinates
from ..plant.plant import Plant
from .augmented import AugmentedPlant, augment, side_by_side
from .cost import Cost, Term, folded, infinite_horizon, total
from .target import Matrices, Target, steady_target

_LQR_SAMPLES = 1000  # stands for the infinite horizon


class Link(NamedTuple):
    """Entry `place` of the QP's bounds `{field}_min` and `_max` comes from component `column` of a pair of limits."""

    field: str
    place: int
    limit: str | None  # without one, both bounds are zero
    column: int
    lead: int  # the limit belongs to so many samples after the stage
    applies: np.ndarray  # at each stage

    @property
    def follows_plant(self) -> bool:
        """Whether it is a mixed row that depends on the dynamics and the disturbances."""
        return self.field == "g" and self.limit in ("y", "x")


class Formulation:
    is_linear = True
    """Or else the matrices change with each QP, so that no stages can be folded and no states rotated."""

    def __init__(self, design: Design, horizon: int, settings: Settings) -> None:
        _, tuning, traits, self.origins, found = self.design = design
        plant, places = self._linear_plant(), found.places if found else ()
        self.plant, self.tuning, self.traits, self.places, self.horizon = plant, tuning, traits, places, horizon
        check_memory(Sizes(horizon, plant.nx + int(plant._depths.sum()), plant.nu, 0, 0), ())
        self.moves = moves_of(tuning, horizon)
        self.sources = np.maximum.accumulate(np.arange(horizon) * self.moves)  # where each stage's input is decided
        self.blocked, self.has_previews = not self.moves.all(), any(traits[name].varies for name in SIGNALS)
        self.remembers_last = bool(self.blocked or self._limited("rate") or tuning["R_rate"].any())
        self.model = self.given_model = self._augmented()  # the latter is never rotated
        self.n = n = plant.nx + len(self.model.remembered)
        self.x_to_z, self.z_to_x = np.eye(plant.nx), np.eye(plant.nx, n)
        is_infinite = isinstance(tuning["QN"], str)
        self.is_rotated = self.is_linear and powers_cancel(at(plant.A, 0), horizon + _LQR_SAMPLES * is_infinite)
        if self.is_rotated:
            to_new, to_old = schur_coordinates(at(plant.A, 0))
            self.model = self.model.in_states(to_new, to_old)
            self.x_to_z[:], self.z_to_x[:, : plant.nx] = to_new, to_old
        self.feeds_through = self._feeds_through()
        self.estimated = self.model.outputs.shape[1] - n - plant.nu - len(plant.d_op)
        self._lay_out_signals(self.estimated)

        # (z, u) as a matrix on (z, v)
        self._actual = np.eye(n + plant.nu)
        if self.blocked:
            held = self._actual[[*range(n), *range(n - plant.nu, n)]]
            self._actual = np.where(self.moves[:, None, None], self._actual, held)
        shift = np.eye(n + plant.nu)[self.model.shift()]
        self._following = side_by_side(self.model.dynamics[..., : n + plant.nu], shift, axis=-2)  # from (z, u)
        self.dynamics = self._following @ self._actual
        self._l1 = self._l1_weights()
        self.links = self._links()
        self._check_method(settings)
        # After the last move, stages without limits decide nothing: they become part of the terminal cost.
        only_moves = self.is_linear and not any(link.applies[~self.moves].any() for link in self.links)
        self.stages = int(self.sources[-1]) + 1 if only_moves else horizon
        fields = self._cost() | self._rows() | dict(A=self.dynamics[..., :n], B=self.dynamics[..., n:])
        staged = {name: array for name, array in fields.items() if array.ndim == (2 if "soft" in name else 3)}
        self._fields = fields | {name: array[: self.stages] for name, array in staged.items()} | self._blanks()
        # Whether new A, B and E change nothing but the QP's dynamics and output rows.
        self.takes_any_dynamics = self.is_linear and not (
            found or is_infinite or self.is_rotated or self.stages < horizon
        )

    def _linear_plant(self) -> Plant:
        return self.design.plant._linearised()

    def _augmented(self) -> AugmentedPlant:
        return augment(self.plant, self.remembers_last, self.places)

    def _feeds_through(self) -> Any:
        return self.model.outputs[:, self.n : self.n + self.plant.nu].any(1)

    def _output_weight(self) -> Any:
        return self.tuning["Qy"]

    def problem(self) -> Problem:
        return Problem(horizon=self.stages, **self._fields)  # type: ignore[arg-type]

    def takes(self, plant: Plant) -> bool:
        """Whether it also serves this plant, once the dynamics are replaced."""
        own, fixed = self.plant, ("C", "x_op", "u_op", "y_op", "d_op", "_depths", "inputs", "outputs", "states")
        if not (self.takes_any_dynamics and np.array_equal(plant._sampled.D, own._sampled.D)):
            return False
        fits = max(plant.A.ndim, plant.B.ndim, plant.E.ndim) <= self.model.dynamics.ndim
        fits = fits and all(np.array_equal(getattr(plant, name), getattr(own, name)) for name in fixed)
        return fits and not powers_cancel(at(plant.A, 0), self.horizon)

    def _check_method(self, settings: Settings) -> None:
        for link in self.links:
            if f"{link.field}_min" in forbidden_bounds(settings):
                cause = "u_l1" if not link.limit else f"{link.limit}_min or {link.limit}_max"
                cause += ", with blocking and more than one row," * (link.limit == "u")
                raise ValueError(f'method "active_set" takes input bounds only, but {cause} needs more: use "auto"')

    def _limited(self, prefix: str) -> list[int]:
        return sorted({*self.traits[f"{prefix}_min"].limited, *self.traits[f"{prefix}_max"].limited})

    def _varies(self, prefix: str) -> bool:
        return self.traits[f"{prefix}_min"].varies or self.traits[f"{prefix}_max"].varies

    def _lay_out_signals(self, estimated: int) -> None:
        """Find `references` and `drift`: what the cost pulls towards, and the next state's offset, as maps on s."""
        plant, n = self.plant, self.n
        widths = [len(self.origins[name]) for name in SIGNALS]
        x_ref, y_ref, u_ref, prices, disturbances = np.split(np.eye(sum(widths) + estimated), np.cumsum(widths[:-1]))
        self.offset = self.model.outputs[:, n + plant.nu :] @ disturbances
        drift = self.model.dynamics[..., n + plant.nu :] @ disturbances
        references = dict(x=x_ref, y=y_ref - self.offset, u=u_ref)
        target = self._target(at(self.given_model.dynamics, -1)[:, n + plant.nu :] @ disturbances, references)
        free = target.freedom.shape[1]
        self.references = {name: np.pad(matrix, ((0, 0), (0, free))) for name, matrix in references.items()}
        self._prices, self.offset = (np.pad(matrix, ((0, 0), (0, free))) for matrix in (prices, self.offset))
        self.drift = np.zeros((*drift.shape[:-2], n, drift.shape[-1] + free))
        self.drift[..., : plant.nx, : drift.shape[-1]] = drift
        x, u = np.split(np.hstack(target), [plant.nx])
        self.steady = dict(x=x, u=u, y=plant.C @ x + plant.D @ u + self.offset)
        self.references |= {name: self.steady[name] for name in "xu" if self.traits[f"{name}_ref"].steered}
        self.free, self.columns = free, self.drift.shape[-1]

    def _target(self, drift: np.ndarray, references: Matrices) -> Target:
        tuning, size = self.tuning, self.plant.nx + self.plant.nu
        if not (self.traits["x_ref"].steered or self.traits["u_ref"].steered):
            return Target(np.zeros((size, drift.shape[1])), np.zeros((size, 0)))
        Q, Qy, R = (tuning[name].reshape(-1, *tuning[name].shape[-2:]).mean(0) for name in ("Q", "Qy", "R"))
        Q = Q if Q.any() or not isinstance(tuning["QN"], np.ndarray) else tuning["QN"]
        weights = dict(x=0 * Q if self.traits["x_ref"].steered else Q, y=Qy, u=R)
        return steady_target(self.plant, drift, weights, references)

    def _stage_cost(self, actual: np.ndarray) -> Cost:
        tuning, references, n, nu = self.tuning, self.references, self.n, self.plant.nu
        u = actual[..., n:, :]
        terms = [
            Term(self.z_to_x @ np.eye(n, n + nu), tuning["Q"], references["x"]),
            Term(self.model.outputs[:, : n + nu] @ actual, self._output_weight(), references["y"]),
            Term(u, tuning["R"], references["u"]),
            Term(u - np.eye(nu, n + nu, n - nu), tuning["R_rate"], 0 * references["u"]),
        ]
        return total(terms, self._prices.T @ u)

    def _terminal_cost(self) -> Cost:
        QN, n = self.tuning["QN"], self.n
        if isinstance(QN, str):
            stage = Cost(*(at(part, -1) for part in self._stage_cost(np.eye(n + self.plant.nu))))
            return infinite_horizon(stage, at(self._following, -1), at(self.drift, -1))
        seen = ~self.feeds_through
        on_x = Term(self.z_to_x, at(self.tuning["Q"], -1) if QN is None else QN, self.references["x"])
        on_y = Term(
            self.model.outputs[:, :n], at(self._output_weight(), -1) * np.outer(seen, seen), self.references["y"]
        )
        return total([on_x, on_y], np.zeros((self.columns, n)))

    def _cost(self) -> dict[str, np.ndarray]:
        """The Hessians. Also sets `pull` and `last_pull`, which give (q, r) and qN from the signals."""
        n, stage = self.n, self._stage_cost(self._actual)
        last = folded(self._terminal_cost(), stage, self.dynamics, self.drift, range(self.stages, self.horizon))
        self.pull, self.last_pull = at(stage.pull, slice(self.stages)), last.pull
        H = stage.hessian
        R = H[..., n:, n:]
        if self.blocked:  # where v has no effect, a weight of the usual size pins it to zero
            usual = np.diagonal(R, axis1=-2, axis2=-1).reshape(-1, self.plant.nu).max(0)
            R = np.where(self.moves[:, None, None], R, np.diag(ones_for_zeros(usual)))
        return dict(Q=H[..., :n, :n], S=H[..., :n, n:], R=R, QN=last.hessian)

    def _l1_weights(self) -> np.ndarray:
        """While u_ref stays the same, a block needs only one row, which carries the weight of all its stages."""
        weights, u_ref = self.tuning["u_l1"], self.traits["u_ref"]
        if not self.blocked or u_ref.varies or (u_ref.steered and self.has_previews):
            return weights  # type: ignore[no-any-return]
        summed = np.zeros((self.horizon, self.plant.nu))
        np.add.at(summed, self.sources, weights)
        return summed if summed.any() else summed[0]

    def _links(self) -> list[Link]:
        """The mixed rows are limits on outputs, rotated states and rates, then one for each input with a `u_l1`."""
        always, nu = np.ones(self.horizon, bool), self.plant.nu
        l1: Any = np.broadcast_to(self._l1, (self.horizon, nu)) > 0
        rows = [("y", i, int(not self.feeds_through[i]), always) for i in self._limited("y")]
        rows += [("x", i, 1, always) for i in self._limited("x") if self.is_rotated]
        rows += [("rate", j, 0, self.moves) for j in self._limited("rate")]
        links = [Link("g", place, *row) for place, row in enumerate(rows)]
        links += [Link("g", place, None, j, 0, l1[:, j]) for place, j in enumerate(l1.any(0).nonzero()[0], len(rows))]
        links += [Link("u", j, "u", j, 0, self.moves) for j in self._limited("u")]
        links += [Link("x", i, "x", i, 1, always) for i in self._limited("x") if not self.is_rotated]
        links += [Link("gN", i, "gN", i, self.horizon, always) for i in self._limited("gN")]
        if self.blocked and self._varies("u"):  # a held input must also meet the later limits
            links += [Link("x", self.n - nu + j, "u", j, 0, ~self.moves) for j in self._limited("u")]
        return links

    def _rows(self) -> dict[str, np.ndarray]:
        """The mixed rows. Also sets `row_offsets`, what the signals add to each apart from the drift, and `next_rows`.

        An output limit is a row on the next output, or on the present one where D feeds through. `next_rows` gives
        the former from the next z. The magnitude of u − u_ref is the violation of a soft equality.
        """
        tuning, n, nu = self.tuning, self.n, self.plant.nu
        mixed = [link for link in self.links if link.field == "g"]
        outputs, states, rates, l1 = ([g.column for g in mixed if g.limit == kind] for kind in ("y", "x", "rate", None))
        Y, X, u = self.model.outputs[outputs, : n + nu], self.z_to_x[states], self._actual[..., n:, :]
        y = np.where(self.feeds_through[outputs, None], Y @ self._actual, Y[:, :n] @ self.dynamics)
        change = u - np.eye(nu, n + nu, n - nu)
        parts = y, X @ self.dynamics, change[..., rates, :], u[..., l1, :]
        rows = side_by_side(np.zeros((0, n + nu)), *(part for part in parts if part.size), axis=-2)
        self.next_rows = np.vstack([Y[:, :n], X])
        unshifted = np.zeros((len(states) + len(rates), self.columns))
        self.row_offsets = np.vstack([self.offset[outputs], unshifted, -self.references["u"][l1]])
        fields = dict(C=rows[..., :n], D=rows[..., n:], CN=tuning["CN"] @ self.z_to_x)
        for norm, on_inputs in dict(l1=self._l1[..., l1], l2=np.zeros(len(l1))).items():
            on_x, on_y = tuning[f"x_soft_{norm}"], tuning[f"y_soft_{norm}"]
            on_rows = on_y[..., outputs], on_x[..., states] if states else np.zeros(0), np.zeros(len(rates)), on_inputs
            fields[f"x_soft_{norm}"] = side_by_side(on_x, np.zeros(n - self.plant.nx), dimensions=1)
            fields[f"g_soft_{norm}"] = side_by_side(*on_rows, dimensions=1)
        return fields

    def _blanks(self) -> dict[str, np.ndarray]:
        """Blanks for the fields that each step fills in. They have a stage axis only where they need one."""
        n, nu, previews = self.n, self.plant.nu, self.has_previews
        drifts = self.traits["d"].varies or self.drift.ndim == 3

        def blank(size: int, varies: bool, value: float = 0.0) -> np.ndarray:
            return np.full((self.stages,) * varies + (size,), value)

        def needs_stages(link: Link) -> bool:
            varies = self._varies(link.limit) if link.limit else previews
            return varies or (link.follows_plant and drifts) or not link.applies[: self.stages].all()

        pulled = previews or self.pull.ndim == 3
        fields = dict(q=blank(n, pulled), r=blank(nu, pulled), c=blank(n, drifts))
        for field, size in dict(u=nu, x=n, g=len(self.row_offsets)).items():
            varies = any(needs_stages(link) for link in self.links if link.field == field)
            fields |= {f"{field}_min": blank(size, varies, -np.inf), f"{field}_max": blank(size, varies, np.inf)}
        return fields

    def movable_in_target(self) -> list[tuple[str, int]]:
        """The limited components of the steady target that its free coefficients move by more than rounding."""
        moved = {prefix: np.abs(rows[:, self.columns - self.free :]).sum(1) for prefix, rows in self.steady.items()}
        rounding = dict(x=0.0, u=0.0, y=1e-9 * (np.abs(self.plant.C) @ moved["x"] + np.abs(self.plant.D) @ moved["u"]))
        return [(p, i) for p in "uxy" for i in self._limited(p) if (moved[p] > rounding[p])[i]]

    def as_given(self, bound: Bound) -> Bound:
        """A bound of the QP as the limit that it comes from, with the signal's name if it has one."""
        link = next(link for link in self.links if (link.field, link.place) == (bound.prefix, bound.component))
        assert link.limit is not None  # the others are soft
        component = link.column if link.limit == "gN" else self.plant._label(link.limit, link.column)
        stages = tuple(stage + link.lead - (link.field == "x") for stage in bound.stages)
        return Bound(link.limit, bound.side, component, stages)  # type: ignore[arg-type]

    def trajectory(self, z: np.ndarray, v: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, ...]:
        """x, u and y over the whole horizon in the plant's units, from the QP's solution and the rows s."""
        plant, states = self.plant, list(z)
        for t in range(self.stages, self.horizon):
            drift = at(self.drift, t) @ signals[min(t, len(signals) - 1)]
            states.append(at(self.dynamics, t)[:, : self.n] @ states[-1] + drift)
        z, u = np.array(states), v[self.sources]
        y = np.c_[z, np.vstack([u, u[-1]])] @ self.model.outputs[:, : self.n + plant.nu].T
        return z @ self.z_to_x.T + plant.x_op, u + plant.u_op, y + self.offset @ signals[0] + plant.y_op
