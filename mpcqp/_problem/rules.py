"""What makes a problem's flat data valid, compiled: Python and exported C code accept exactly the same.

`validation` puts a refusal into words.
"""

import math
from functools import lru_cache

import numpy as np

from .._jit.cache import entry_point
from .._jit.kernel import inline, kernel
from .._jit.record import Record, address_of, ints, record_at
from .._jit.views import Floats, Ints, Ints2, floats_at
from .fields import BITS, BOUND_PAIRS, FIELDS, INFINITE, Structure

VALID, BAD_VALUE, CROSSED, ASYMMETRIC, NOT_CONVEX = range(5)
# How far rounding may have moved a weight's diagonal entry: by a share of itself, and of the largest.
SINGLE_ROUNDING, DOUBLE_ROUNDING, SHARED_ROUNDING, LEAST_ROUNDING = 1e-6, 1e-9, 1e-13, 1e-300
ASYMMETRY = 10  # times that rounding is allowed between an entry and its mirror image

KIND, START, STAGES, STRIDE, SIZE, ROWS, PARTNER = range(7)
"""The columns of `Rules.fields`. STRIDE is SIZE, that of one stage, if the field varies in time, and else 0."""
_FINITE, _WEIGHT, _PENALTY, LOWER, UPPER = range(5)
_KINDS = dict(matrix=_FINITE, vector=_FINITE, weight=_WEIGHT, penalty=_PENALTY, lower=LOWER, upper=UPPER)
INDEX = {name: i for i, name in enumerate(FIELDS)}
_COUNT, _Q, _S, _R = len(FIELDS), INDEX["Q"], INDEX["S"], INDEX["R"]
_COST_BITS = BITS["Q"] | BITS["S"] | BITS["R"]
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
    return Rules(fields=ints(lines), data_size=structure.size, scratch_size=nz * (nz + 1))


@inline
def _check_values(field: Ints, data: Floats) -> int:
    """Also makes huge bounds infinite."""
    kind, values, valid = field[KIND], data[field[START] :], True
    if kind < LOWER:
        least = 0.0 if kind == _PENALTY else -_LARGEST
        for i in range(field[STAGES] * field[SIZE]):
            valid &= (values[i] >= least) & (values[i] <= _LARGEST)
    else:
        sign = -1.0 if kind == LOWER else 1.0
        for i in range(field[STAGES] * field[SIZE]):
            valid &= sign * values[i] > -INFINITE
            if sign * values[i] >= INFINITE:
                values[i] = sign * math.inf
    return VALID if valid else BAD_VALUE


@inline
def _check_order(lower: Ints, upper: Ints, data: Floats) -> int:
    for t in range(max(lower[STAGES], upper[STAGES])):
        for i in range(lower[SIZE]):
            if data[lower[START] + t * lower[STRIDE] + i] > data[upper[START] + t * upper[STRIDE] + i]:
                return CROSSED
    return VALID


@kernel
def _precision(weight: Ints, data: Floats) -> float:
    for i in range(weight[STAGES] * weight[SIZE]):
        if np.float64(data[weight[START] + i]).view(np.int64) & _BEYOND_SINGLE:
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
def _symmetrise(weight: Ints, data: Floats, rounding: Floats) -> int:
    n, precision = weight[ROWS], _precision(weight, data)
    for t in range(weight[STAGES]):
        matrix = data[weight[START] + t * weight[STRIDE] :]
        _find_rounding(rounding, matrix, n, precision)
        for i in range(n):
            for j in range(i):
                below, above = matrix[i * n + j], matrix[j * n + i]
                if below != above:
                    if abs(below - above) > ASYMMETRY * math.sqrt(rounding[i]) * math.sqrt(rounding[j]):
                        return ASYMMETRIC
                    matrix[i * n + j] = matrix[j * n + i] = 0.5 * below + 0.5 * above
    return VALID


@kernel
def _check_convex(first: Ints, cross: Ints, second: Ints, joint: bool, data: Floats, scratch: Floats) -> int:
    """Whether `first`, or jointly [[first, cross], [cross', second]], has a Cholesky factor once lifted by rounding."""
    m, k = first[ROWS], second[ROWS] if joint else 0
    n, stages = m + k, max(first[STAGES], max(cross[STAGES], second[STAGES]))
    first_precision, second_precision = _precision(first, data), _precision(second, data)
    rounding, factor = scratch, scratch[n:]
    for t in range(stages):
        Q = data[first[START] + t * first[STRIDE] :]
        S = data[cross[START] + t * cross[STRIDE] :]
        R = data[second[START] + t * second[STRIDE] :]
        _find_rounding(rounding, Q, m, first_precision)
        _find_rounding(rounding[m:], R, k, second_precision)
        for i in range(n):
            for j in range(i + 1):
                entry = Q[i * m + j] if i < m else S[j * k + i - m] if j < m else R[(i - m) * k + j - m]
                entry += rounding[i] if i == j else 0.0
                for p in range(j):
                    entry -= factor[i * n + p] * factor[j * n + p]
                if j == i and not entry > 0.0:
                    return NOT_CONVEX
                factor[i * n + j] = math.sqrt(entry) if j == i else entry / factor[j * n + j]
    return VALID


@inline
def first_fault(rules: Rules, data: Floats, scratch: Floats, changed: int) -> int:
    """Check the fields whose bits are set in `changed`, and tidy them in place. The others must be valid."""
    fields, fault = rules.fields, VALID
    for i in range(_COUNT):
        if changed >> i & 1 and fault == VALID:
            field = fields[i]
            fault = _check_values(field, data)
            if field[KIND] == _WEIGHT and fault == VALID:
                fault = _symmetrise(field, data, scratch)
                if fault == VALID:
                    fault = _check_convex(field, field, field, False, data, scratch)
    for i in range(_COUNT):
        if fields[i, KIND] == LOWER and (changed >> i | changed >> fields[i, PARTNER]) & 1 and fault == VALID:
            fault = _check_order(fields[i], fields[fields[i, PARTNER]], data)
    if changed & _COST_BITS and fault == VALID:
        for i in range(fields[_S, STAGES] * fields[_S, SIZE]):
            if data[fields[_S, START] + i] != 0.0:
                return _check_convex(fields[_Q], fields[_S], fields[_R], True, data, scratch)
    return fault


@entry_point("int64(int64, int64, int64, int64)", nogil=False, _nrt=False)
def find_fault(address: int, data: int, scratch: int, changed: int) -> int:
    rules = _rules_at(address)
    return first_fault(rules, floats_at(data, rules.data_size), floats_at(scratch, rules.scratch_size), changed)


def is_valid(structure: Structure, data: np.ndarray, changed: int) -> bool:
    """`find_fault` for a caller with no scratch memory of its own."""
    rules = rules_of(structure)
    scratch = np.empty(rules.scratch_size)
    return bool(find_fault()(rules.address, address_of(data), address_of(scratch), changed) == VALID)
