"""What makes a problem's flat data valid, compiled: Python and exported C code accept exactly the same.

`validation` puts a refusal into words.
"""

import math
from functools import lru_cache

import numpy as np

from .._jit.cache import entry_point
from .._jit.kernel import inline, kernel
from .._jit.record import Record, ints, record_at
from .._jit.views import Floats, Ints, Ints2, floats_at
from .._linalg.copy import copy_floats
from .fields import BOUND_PAIRS, FIELDS, INFINITE, Structure, bits_of

VALID, BAD_VALUE, CROSSED_BOUNDS, ASYMMETRIC, NOT_CONVEX = 0, -1, -2, -3, -4  # negative, unlike any status
# How far rounding may have moved a weight's diagonal entry: by a share of itself, and of the largest.
SINGLE_ROUNDING, DOUBLE_ROUNDING, SHARED_ROUNDING, LEAST_ROUNDING = 1e-6, 1e-9, 1e-13, 1e-300
_ASYMMETRY = 10  # times that rounding is allowed between an entry and its mirror image

_KIND, OFFSET, STAGES, STRIDE, SIZE, _ROWS, _PARTNER = range(7)
"""The columns of `Rules.fields`. STRIDE is SIZE, that of one stage, if the field varies in time, and else 0."""
_FINITE, _WEIGHT, _PENALTY, _LOWER, _UPPER = range(5)
_KINDS = dict(matrix=_FINITE, vector=_FINITE, weight=_WEIGHT, penalty=_PENALTY, lower=_LOWER, upper=_UPPER)
INDEX = {name: i for i, name in enumerate(FIELDS)}
FIELD_COUNT, _Q, _S, _R, _QN = len(FIELDS), INDEX["Q"], INDEX["S"], INDEX["R"], INDEX["QN"]
_COST_BITS = bits_of("Q", "S", "R")
_LARGEST = float(np.finfo(float).max)
_BEYOND_SINGLE = (1 << 29) - 1  # the bits of a mantissa that single precision lacks


class Rules(Record):
    fields: Ints2
    data_size: int
    scratch_size: int  # the doubles that a check works in


_rules_at = record_at(Rules)


@lru_cache(maxsize=256)
def rules_of(structure: Structure) -> Rules:
    partners = dict(BOUND_PAIRS) | {upper: lower for lower, upper in BOUND_PAIRS}
    lines = []
    for name, field in FIELDS.items():
        shape, varies = structure.sizes.of(name), name in structure.varying
        size, stages = math.prod(shape), structure.sizes.horizon if varies else 1
        start, partner = structure.slices[name].start, INDEX[partners.get(name, name)]
        lines.append((_KINDS[field.kind], start, stages, size * varies, size, shape[0], partner))
    nz = structure.sizes.nx + structure.sizes.nu
    return Rules(fields=ints(lines), data_size=structure.size, scratch_size=2 + nz * (nz + 1))


@inline
def stage_of(field: Ints, data: Floats, t: int) -> Floats:
    return data[field[OFFSET] + t * field[STRIDE] :]


@inline
def _check_values(field: Ints, data: Floats) -> int:
    """Also makes huge bounds infinite."""
    kind, values, valid = field[_KIND], data[field[OFFSET] :], True
    if kind < _LOWER:
        least = 0.0 if kind == _PENALTY else -_LARGEST
        for i in range(field[STAGES] * field[SIZE]):
            valid &= (values[i] >= least) & (values[i] <= _LARGEST)
    else:
        sign = -1.0 if kind == _LOWER else 1.0
        for i in range(field[STAGES] * field[SIZE]):
            valid &= sign * values[i] > -INFINITE
            if sign * values[i] >= INFINITE:
                values[i] = sign * math.inf
    return VALID if valid else BAD_VALUE


@inline
def _check_order(lower: Ints, upper: Ints, data: Floats) -> int:
    for t in range(max(lower[STAGES], upper[STAGES])):
        for i in range(lower[SIZE]):
            if stage_of(lower, data, t)[i] > stage_of(upper, data, t)[i]:
                return CROSSED_BOUNDS
    return VALID


@kernel
def _precision(weight: Ints, data: Floats) -> float:
    for i in range(weight[STAGES] * weight[SIZE]):
        if np.float64(data[weight[OFFSET] + i]).view(np.int64) & _BEYOND_SINGLE:
            return DOUBLE_ROUNDING
    return SINGLE_ROUNDING


@kernel
def _find_rounding(rounding: Floats, matrix: Floats, n: int, precision: float) -> None:
    largest = 0.0
    for i in range(n):
        largest = max(largest, abs(matrix[i * n + i]))
    for i in range(n):
        rounding[i] = precision * abs(matrix[i * n + i]) + SHARED_ROUNDING * largest + LEAST_ROUNDING


@inline
def _symmetrise(weight: Ints, data: Floats, scratch: Floats) -> int:
    n, precision, rounding = weight[_ROWS], _precision(weight, data), scratch[2:]
    for t in range(weight[STAGES]):
        matrix = stage_of(weight, data, t)
        _find_rounding(rounding, matrix, n, precision)
        for i in range(n):
            for j in range(i):
                below, above = matrix[i * n + j], matrix[j * n + i]
                if below != above:
                    if abs(below - above) > _ASYMMETRY * math.sqrt(rounding[i]) * math.sqrt(rounding[j]):
                        scratch[1] = (t * n + j) * n + i
                        return ASYMMETRIC
                    mean = np.float64(0.5 * below + 0.5 * above).view(np.int64)
                    mean &= ~_BEYOND_SINGLE if precision == SINGLE_ROUNDING else -1  # so that it is judged as given
                    matrix[i * n + j] = matrix[j * n + i] = np.int64(mean).view(np.float64)
    return VALID


@kernel
def _check_convex(first: Ints, cross: Ints, second: Ints, joint: bool, data: Floats, scratch: Floats) -> int:
    """Whether `first`, or jointly [[first, cross], [cross', second]], has a Cholesky factor once lifted by rounding."""
    m, k = first[_ROWS], second[_ROWS] if joint else 0
    n, stages = m + k, max(first[STAGES], max(cross[STAGES], second[STAGES]))
    first_precision, second_precision = _precision(first, data), _precision(second, data)
    rounding, factor = scratch[2:], scratch[2 + n :]
    for t in range(stages):
        Q, S, R = stage_of(first, data, t), stage_of(cross, data, t), stage_of(second, data, t)
        _find_rounding(rounding, Q, m, first_precision)
        _find_rounding(rounding[m:], R, k, second_precision)
        for i in range(n):
            for j in range(i + 1):
                entry = Q[i * m + j] if i < m else S[j * k + i - m] if j < m else R[(i - m) * k + j - m]
                entry += rounding[i] if i == j else 0.0
                for p in range(j):
                    entry -= factor[i * n + p] * factor[j * n + p]
                if j == i and not entry > 0.0:
                    scratch[1] = t
                    return NOT_CONVEX
                factor[i * n + j] = math.sqrt(entry) if j == i else entry / factor[j * n + j]
    return VALID


@kernel
def first_fault(rules: Rules, data: Floats, scratch: Floats, changed: int, QN_follows_Q: int) -> int:
    """Check the fields whose bits are set in `changed`, and tidy them in place. The others must be valid.

    If a weight is at fault, `scratch` starts with its index, and then its asymmetric entry or its concave stage.
    """
    fields, fault, count = rules.fields, VALID, 1 if changed == 1 else FIELD_COUNT  # most changes are of x0 alone
    for i in range(count):
        if changed >> i & 1 and fault == VALID:
            field, scratch[0] = fields[i], i
            fault = _check_values(field, data)
            if field[_KIND] == _WEIGHT and fault == VALID:
                fault = _symmetrise(field, data, scratch) or _check_convex(field, field, field, False, data, scratch)
    for i in range(count):
        if fields[i, _KIND] == _LOWER and (changed >> i | changed >> fields[i, _PARTNER]) & 1 and fault == VALID:
            fault = _check_order(fields[i], fields[fields[i, _PARTNER]], data)
    for i in range(fields[_S, STAGES] * fields[_S, SIZE] if changed & _COST_BITS and fault == VALID else 0):
        if data[fields[_S, OFFSET] + i] != 0.0:
            scratch[0], fault = _S, _check_convex(fields[_Q], fields[_S], fields[_R], True, data, scratch)
            break
    if QN_follows_Q and (changed >> _Q | changed >> _QN) & 1 and fault == VALID:
        last_Q = stage_of(fields[_Q], data, fields[_Q, STAGES] - 1)
        copy_floats(stage_of(fields[_QN], data, 0), last_Q, fields[_QN, SIZE])
    return fault


@entry_point("int64(int64, int64, int64, int64, int64)", nogil=False)
def find_fault(address: int, data: int, scratch: int, changed: int, QN_follows_Q: int) -> int:
    rules = _rules_at(address)
    values = floats_at(data, rules.data_size)
    return first_fault(rules, values, floats_at(scratch, rules.scratch_size), changed, QN_follows_Q)
