"""A field's gradient, from the solution (x, u, λ, μ) and the adjoint (x', u', λ', μ').

x0, c, q, r, qN    λ'_0, λ'_{t+1}, x'_t, u'_t, x'_N
a matrix           a'·bᵀ + a·b'ᵀ, times a factor, for the vectors a and b on either side of it in the Lagrangian
a bound            the row's μ', on the side where the row lies
l1, l2             the adjoint's step outwards in a row that is beyond its bound; for l2, times the violation
"""

import math
from functools import lru_cache

import numpy as np

from ..._jit.kernel import inline, kernel
from ..._jit.record import Record, addresses, record_at
from ..._jit.views import Floats, Ints
from ..._methods.requests import HEADER
from ..._problem.fields import FIELDS, Sizes, Structure
from ..._problem.rules import INDEX, START, STRIDE, Rules, rules_of
from .forms import FieldForm, form_of, place_in

Given = tuple[tuple[str, tuple[int, ...]], ...]
"""Fields, each with the shape that it comes in."""

_VECTOR, _MATRIX, _LOWER, _UPPER, _L1, _L2 = range(6)
_RULES = dict(min=_LOWER, max=_UPPER, soft_l1=_L1, soft_l2=_L2)
_NONE = -1
# The vectors a and b, and the factor. A vector is one of a flat solution's arrays, from some stage on.
_VECTORS = dict(x0="costate", c="costate+1", q="x", r="u", qN="x+N")
_MATRICES = dict(
    A=("costate+1", "x", 1.0),
    B=("costate+1", "u", 1.0),
    Q=("x", "x", 0.5),
    S=("x", "u", 1.0),
    R=("u", "u", 0.5),
    QN=("x+N", "x+N", 0.5),
    C=("mu_g", "x", -1.0),
    D=("mu_g", "u", -1.0),
    CN=("mu_g+N", "x+N", -1.0),
)
# The multipliers of some rows, and the vector that gives their values, alone or times a matrix; then the matrix of u.
_ROWS = dict(
    u=("mu_u", "u", "", ""), x=("mu_x+1", "x+1", "", ""), g=("mu_g", "x", "C", "D"), gN=("mu_g+N", "x+N", "CN", "")
)


class Series(Record):
    """Where a vector of each stage lies in a flat solution."""

    start: int
    width: int


class GradientTerm(Record):
    rule: int
    form: FieldForm
    offset: int  # of the first stage in the result
    stages: int
    a: Series
    b: Series
    factor: float
    inputs: Series
    matrix: int  # these six are indices of fields, or _NONE
    input_matrix: int
    lower: int
    upper: int
    l1: int
    l2: int


class GradientRecipe(Record):
    """The gradients of some fields, one after the other in a flat result."""

    rules: Rules
    terms: Ints
    term_count: int
    size: int


_term_at = record_at(GradientTerm)


@lru_cache(maxsize=256)
def series_of(sizes: Sizes, vector: str) -> Series:
    N, nx, nu, ng, nf = sizes
    widths, start = dict(x=nx, u=nu, costate=nx, mu_x=nx, mu_u=nu, mu_g=max(ng, nf)), len(HEADER)
    array, _, first = vector.partition("+")
    for earlier in list(widths)[: list(widths).index(array)]:
        start += (N + 1) * widths[earlier]
    return Series(start=start + {"": 0, "1": 1, "N": N}[first] * widths[array], width=widths[array])


def _term(sizes: Sizes, name: str, form: FieldForm, offset: int) -> GradientTerm:
    fields, factor = {}, 1.0
    if name in _VECTORS:
        rule, a, b = _VECTOR, _VECTORS[name], _VECTORS[name]
    elif name in _MATRICES:
        rule, (a, b, factor) = _MATRIX, _MATRICES[name]
    else:
        rows, suffix = name.split("_", 1)
        rule, (a, b, matrix, input_matrix) = _RULES[suffix], _ROWS[rows]
        fields = dict(matrix=matrix, input_matrix=input_matrix, lower=f"{rows}_min", upper=f"{rows}_max")
        fields |= dict(l1=f"{rows}_soft_l1", l2=f"{rows}_soft_l2")
    return GradientTerm(
        rule=rule,
        form=form,
        offset=offset,
        stages=sizes.horizon if FIELDS[name].staged else 1,
        a=series_of(sizes, a),
        b=series_of(sizes, b),
        factor=factor,
        inputs=series_of(sizes, "u"),
        **{role: INDEX.get(field, _NONE) for role, field in fields.items()},
    )


@lru_cache(maxsize=1024)
def recipe_for(structure: Structure, wanted: Given, QN_follows_Q: bool) -> GradientRecipe:
    sizes, terms, size = structure.sizes, [], 0
    for name, shape in wanted:
        form = form_of(sizes, name, shape)
        terms.append(_term(sizes, name, form, size))
        if name == "Q" and QN_follows_Q:
            terms.append(_term(sizes, "QN", form, size + (sizes.horizon - 1) * form.stage_step))
        size += form.size
    return GradientRecipe(rules=rules_of(structure), terms=addresses(terms), term_count=len(terms), size=size)


@inline
def vector_at(flat: Floats, series: Series, t: int) -> Floats:
    return flat[series.start + t * series.width :]


@inline
def field_at(rules: Rules, data: Floats, field: int, t: int) -> Floats:
    return data[rules.fields[field, START] + t * rules.fields[field, STRIDE] :]


@inline
def _add_products(term: GradientTerm, solution: Floats, adjoint: Floats, t: int, out: Floats) -> None:
    form, factor = term.form, term.factor
    a, b = vector_at(solution, term.a, t), vector_at(solution, term.b, t)
    a_adjoint, b_adjoint = vector_at(adjoint, term.a, t), vector_at(adjoint, term.b, t)
    for i in range(form.rows):
        for j in range(i if form.is_diagonal else 0, i + 1 if form.is_diagonal else form.columns):
            out[place_in(form, t, i, j)] += factor * (a_adjoint[i] * b[j] + a[i] * b_adjoint[j])


@kernel
def _row_value(term: GradientTerm, rules: Rules, data: Floats, flat: Floats, t: int, i: int) -> float:
    if term.matrix == _NONE:
        return vector_at(flat, term.b, t)[i]
    value = 0.0
    for field, series in ((term.matrix, term.b), (term.input_matrix, term.inputs)):
        for j in range(0 if field == _NONE else series.width):
            value += field_at(rules, data, field, t)[i * series.width + j] * vector_at(flat, series, t)[j]
    return value


@inline
def _row_share(
    term: GradientTerm, rules: Rules, data: Floats, solution: Floats, adjoint: Floats, t: int, i: int
) -> float:
    force, is_bound = vector_at(adjoint, term.a, t)[i], term.rule <= _UPPER
    if is_bound and force == 0.0:
        return 0.0
    value = _row_value(term, rules, data, solution, t, i)
    below, above = field_at(rules, data, term.lower, t)[i] - value, value - field_at(rules, data, term.upper, t)[i]
    if is_bound:  # between equal bounds, only the multiplier tells which of them holds the row
        mu = vector_at(solution, term.a, t)[i]
        is_lower = below >= above if mu == 0.0 else mu > 0.0
        return force if is_lower == (term.rule == _LOWER) else 0.0
    violation = max(below, above)
    if violation <= 0.0 or field_at(rules, data, term.l1, t)[i] + field_at(rules, data, term.l2, t)[i] == 0.0:
        return 0.0
    outwards = _row_value(term, rules, data, adjoint, t, i) * (-1.0 if below > above else 1.0)
    return outwards if term.rule == _L1 else outwards * violation


@kernel
def find_gradients(
    recipe: GradientRecipe, data: Floats, solution: Floats, adjoint: Floats, scale: float, result: Floats
) -> None:
    """`result` must start as zeros. `adjoint` is that of the loss divided by `scale`."""
    for k in range(recipe.term_count):
        term = _term_at(recipe.terms[k])
        form, out = term.form, result[term.offset :]
        for t in range(term.stages):
            if term.rule == _MATRIX:
                _add_products(term, solution, adjoint, t, out)
            elif term.rule == _VECTOR:
                for i in range(form.rows):
                    out[place_in(form, t, i, 0)] += vector_at(adjoint, term.a, t)[i]
            else:
                for i in range(form.rows):
                    out[place_in(form, t, i, 0)] += _row_share(term, recipe.rules, data, solution, adjoint, t, i)
    for i in range(recipe.size):
        result[i] *= scale


def split(result: np.ndarray, wanted: Given) -> list[np.ndarray]:
    """The fields of a flat result, which is the last axis."""
    parts, start = [], 0
    for _, shape in wanted:
        end = start + math.prod(shape)
        parts.append(result[..., start:end].reshape(result.shape[:-1] + shape))
        start = end
    return parts
