"""A problem's keywords, for editors and type checkers."""

from typing import Any, TypeAlias, TypedDict

Data: TypeAlias = Any
"""Anything that numpy can make an array of, or a scipy.sparse matrix."""


class NoKeywords(TypedDict):
    """Types a `**unknown` that is there only to answer a wrong keyword with advice."""


class FieldKeywords(TypedDict, total=False):
    horizon: Data  # only the present one is accepted
    x0: Data
    A: Data
    B: Data
    c: Data
    Q: Data
    S: Data
    R: Data
    q: Data
    r: Data
    QN: Data
    qN: Data
    u_min: Data
    u_max: Data
    x_min: Data
    x_max: Data
    C: Data
    D: Data
    g_min: Data
    g_max: Data
    CN: Data
    gN_min: Data
    gN_max: Data
    x_soft_l1: Data
    x_soft_l2: Data
    g_soft_l1: Data
    g_soft_l2: Data
