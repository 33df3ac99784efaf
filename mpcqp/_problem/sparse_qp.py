"""A problem as one sparse QP."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from .fields import Structure


def _block_diagonal(blocks: np.ndarray, last: np.ndarray) -> sp.csr_matrix:
    count, rows, columns = blocks.shape
    stage, i, j = np.nonzero(blocks)
    last_i, last_j = np.nonzero(last)
    places = np.r_[stage * rows + i, count * rows + last_i], np.r_[stage * columns + j, count * columns + last_j]
    shape = count * rows + last.shape[0], count * columns + last.shape[1]
    return sp.csr_matrix((np.r_[blocks[stage, i, j], last[last_i, last_j]], places), shape)


def _interleave(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.concatenate([np.hstack([x[:-1], u]).ravel(), x[-1]])


def to_qp(
    structure: Structure, data: np.ndarray
) -> tuple[sp.csc_matrix, np.ndarray, sp.csc_matrix, np.ndarray, np.ndarray]:
    N, nx, nu, _, nf = structure.sizes
    field, once = partial(structure.stagewise, data), partial(structure.view, data)
    H = np.block([[field("Q"), field("S")], [field("S").swapaxes(1, 2), field("R")]])
    q = _interleave(np.vstack([field("q"), once("qN")]), field("r"))
    identity = sp.identity(len(q), format="csr")
    states = identity[_interleave(np.ones((N + 1, nx)), np.zeros((N, nu))) > 0]
    transition = _block_diagonal(np.block([field("A"), field("B")]), np.zeros((0, nx)))
    dynamics = states - sp.vstack([sp.csr_matrix((nx, len(q))), transition])
    drift = np.concatenate([once("x0"), field("c").ravel()])

    def by_row(x0: float, x: str, u: np.ndarray, g: str, gN: np.ndarray) -> np.ndarray:
        return np.concatenate([_interleave(np.vstack([np.full(nx, x0), field(x)]), u), field(g).ravel(), gN])

    rows = sp.vstack([identity, _block_diagonal(np.block([field("C"), field("D")]), once("CN"))], format="csr")
    lower = by_row(-np.inf, "x_min", field("u_min"), "g_min", once("gN_min"))
    upper = by_row(np.inf, "x_max", field("u_max"), "g_max", once("gN_max"))
    l1, l2 = (by_row(0, f"x_soft_{k}", np.zeros((N, nu)), f"g_soft_{k}", np.zeros(nf)) for k in ("l1", "l2"))
    bounded = np.isfinite(lower) | np.isfinite(upper)
    hard, soft = bounded & (l1 + l2 == 0), bounded & (l1 + l2 > 0)

    count = int(soft.sum())
    slack, none = sp.identity(count, format="csr"), np.full(count, np.inf)
    fixed = sp.vstack([dynamics, rows[hard]])
    pieces = [
        (fixed, sp.csr_matrix((fixed.shape[0], count))),
        (rows[soft], slack),
        (rows[soft], -slack),
        (sp.csr_matrix((count, len(q))), slack),
    ]
    A = sp.vstack([sp.hstack(piece, format="csr") for piece in pieces], format="csr")
    l = np.concatenate([drift, lower[hard], lower[soft], -none, np.zeros(count)])
    u = np.concatenate([drift, upper[hard], none, upper[soft], none])
    used = np.isfinite(l) | np.isfinite(u)
    P = sp.block_diag([_block_diagonal(H, once("QN")), slack.multiply(l2[soft])], format="csc")
    return P, np.concatenate([q, l1[soft]]), A[used].tocsc(), l[used], u[used]
