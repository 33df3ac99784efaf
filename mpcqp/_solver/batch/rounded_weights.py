"""Rounding to half precision can leave a weight just short of convex. Its diagonal then gets what it lacks."""

from collections.abc import Callable, Mapping

import numpy as np

Precision = tuple[float, float]
"""The epsilon and the least normal number of the type in which a field was computed."""
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)  # the rules themselves allow for rounding up to this


def _lift(weight: np.ndarray, epsilon: float, tiny: float) -> np.ndarray:
    """What the diagonal lacks to make each matrix convex, or zero where rounding cannot explain the lack."""
    weight = np.where(np.isfinite(weight), weight, 0.0)  # the rules refuse these
    diagonal = np.abs(np.diagonal(weight, axis1=-2, axis2=-1)) + tiny
    scaled = 0.5 * (weight + weight.swapaxes(-1, -2)) / np.sqrt(diagonal[..., None] * diagonal[..., None, :])
    lack = -np.linalg.eigvalsh(scaled)[..., :1]
    # An eigenvalue moves by at most the largest sum of a row's errors. The 1 is for entries that underflowed.
    explained = epsilon * (1 + np.abs(scaled).sum(-1).max(-1, keepdims=True))
    return np.where((lack > 0) & (lack <= explained), lack, 0.0) * diagonal


def made_convex(field: Callable[[str], np.ndarray], precisions: Mapping[str, Precision]) -> dict[str, np.ndarray]:
    """New values for the weights that may need them. `field` gives any field in full, with a stage axis."""
    coarse, lifted = {name: own for name, own in precisions.items() if own[0] > _SINGLE_EPSILON}, {}
    for group in [("Q", "R", "S"), ("QN",)] if coarse and field("S").any() else [("Q",), ("R",), ("QN",)]:
        if rounded := [coarse[name] for name in group if name in coarse]:
            blocks = [field(name) for name in group]
            stages = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
            Q, *others = (np.broadcast_to(block, stages + block.shape[-2:]) for block in blocks)
            joint = np.block([[Q, others[1]], [others[1].swapaxes(-1, -2), others[0]]]) if others else Q
            lifts = np.split(_lift(joint, *np.max(rounded, 0)), [Q.shape[-1]], -1)
            for name, block, lift in zip(group[:2], blocks, lifts, strict=False):
                lift = lift if block.shape[-3] > 1 else lift.max(-2, keepdims=True)
                lifted[name] = block + lift[..., None] * np.eye(block.shape[-1])
    return lifted
