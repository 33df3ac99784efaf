"""A field's gradient, from the solution (x, u, λ, μ) and the adjoint (x', u', λ', μ').

x0, c, q, r, qN    λ'_0, λ'_{t+1}, x'_t, u'_t, x'_N
a matrix           a'·bᵀ + a·b'ᵀ, times a factor, for the vectors a and b on either side of it in the Lagrangian
a bound            the row's μ', on the side where the row lies
l1, l2             the adjoint's step outwards in a row that is beyond its bound; for l2, times the violation
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._problem.fields import Sizes
from ..flat import rows_of
from .forms import Form, form_of

_RUNNING, _NEXT, _FIRST, _LAST = slice(-1), slice(1, None), slice(1), slice(-1, None)
_Vector = tuple[str, slice]  # one of a flat solution's arrays, at some stages
_X, _U, _XN, _COSTATE = ("x", _RUNNING), ("u", _RUNNING), ("x", _LAST), ("costate", _NEXT)
_MULTIPLIERS = dict(u=("mu_u", _RUNNING), x=("mu_x", _NEXT), g=("mu_g", _RUNNING), gN=("mu_g", _LAST))
_VECTORS = dict(x0=("costate", _FIRST), c=_COSTATE, q=_X, r=_U, qN=_XN)
_MATRICES = dict(A=(_COSTATE, _X, 1.0), B=(_COSTATE, _U, 1.0))
_MATRICES |= dict(Q=(_X, _X, 0.5), S=(_X, _U, 1.0), R=(_U, _U, 0.5), QN=(_XN, _XN, 0.5))
_MATRICES |= dict(C=(_MULTIPLIERS["g"], _X, -1.0), D=(_MULTIPLIERS["g"], _U, -1.0), CN=(_MULTIPLIERS["gN"], _XN, -1.0))


class Sensitivity(NamedTuple):
    """All that a gradient is made of. The arrays may have leading axes, which broadcast."""

    sizes: Sizes
    field: Callable[[str], np.ndarray]  # in full, with a stage axis
    QN_follows_Q: bool
    solution: np.ndarray  # flat
    adjoint: np.ndarray

    def gradient(self, form: Form) -> np.ndarray:
        full = self._in_full(form)
        if form.name == "Q" and self.QN_follows_Q:
            full[..., -1:, :, :] += self._in_full(form_of(self.sizes, "QN", self.sizes.of("QN")))
        return form.reduce(full)

    def _both(self, vector: _Vector, width: int | None = None) -> list[np.ndarray]:
        """In the solution and in the adjoint."""
        name, stages = vector
        return [rows_of(flat, self.sizes, name)[..., stages, :width] for flat in (self.solution, self.adjoint)]

    def _in_full(self, form: Form) -> np.ndarray:
        stages = form.full[0]
        if form.name not in _MATRICES:
            by_stage = self._both(_VECTORS[form.name])[1] if form.name in _VECTORS else self._of_rows(form)
            return by_stage.copy() if stages > 1 else by_stage.sum(-2, keepdims=True)
        left, right, factor = _MATRICES[form.name]
        # With an axis for the stages that share one matrix, which the products add up.
        a, a_adjoint, b, b_adjoint = (
            rows[..., None, :] if stages > 1 else rows[..., None, :, :]
            for rows in (*self._both(left, form.full[1]), *self._both(right))
        )
        return factor * (a_adjoint.swapaxes(-1, -2) @ b + (b_adjoint.swapaxes(-1, -2) @ a).swapaxes(-1, -2))  # type: ignore[no-any-return]

    def _row_values(self, rows: str) -> list[np.ndarray]:
        if rows in "ux":
            return self._both(_U if rows == "u" else ("x", _NEXT))
        products = [
            [(self.field(matrix) @ values[..., None])[..., 0] for values in self._both(_MATRICES[matrix][1])]
            for matrix in (["CN"] if rows == "gN" else "CD")
        ]
        return [np.sum(terms, 0) for terms in zip(*products, strict=True)]

    def _of_rows(self, form: Form) -> np.ndarray:
        rows, kind = form.name.split("_", 1)
        (mu, mu_adjoint), (value, step) = self._both(_MULTIPLIERS[rows], form.full[1]), self._row_values(rows)
        below, above = self.field(f"{rows}_min") - value, value - self.field(f"{rows}_max")
        if kind in ("min", "max"):  # between equal bounds, only the multiplier tells which of them holds the row
            return np.where(np.where(mu == 0, below >= above, mu > 0) == (kind == "min"), mu_adjoint, 0.0)
        is_soft = self.field(f"{rows}_soft_l1") + self.field(f"{rows}_soft_l2") > 0
        violation = np.maximum(below, above).clip(0) * is_soft
        return np.where(below > above, -step, step) * (violation if kind == "soft_l2" else violation > 0)  # type: ignore[no-any-return]
