"""What the serial engine keeps of each stage, with SIMD along matrix rows.

G is factored as U'DU with a unit triangular U, last input first. So `gains` does not hold the
paper's K but its triangular form: u_j = gains[j] · (x, u_0..u_{j-1}) + k_j.
"""

from .._jit.record import Record, record_at, shape
from .._jit.views import Floats2, Ints, Ints2, Vecs2, Vecs3
from .stages import Stages


class Serial(Record):
    stages: Stages
    factor: int  # the tasks that do Algorithm 1 up to a stage,
    solve: int  # and the rest
    deciding_factor: int  # Algorithm 1 where rows decide inputs
    loaded: int  # whether the three copies below are those of the current matrices
    singular: int  # whether a pivot was replaced since this was cleared
    F: Vecs3 = shape("F_slot", "x", "z_vec")
    F_transposed: Vecs3 = shape("F_slot", "z", "x_vec")
    H: Vecs3 = shape("H_slot", "z", "z_vec")  # the lower triangle, with the mixed rows' curvature
    F_slot: Ints  # [stage]: stages with equal matrices share a slot
    H_slot: Ints
    first_row: Ints2 = shape("F_slot", "z_vec")  # F is zero above this row,
    end_row: Ints2 = shape("F_slot", "z_vec")  # and from this one on
    from_rows: Vecs2 = shape("z", "z")  # scratch: E' diag(w) E, in the lane layout
    weighted_rows: Vecs2 = shape("g", "z")  # scratch
    P: Vecs3 = shape("P_stage", "x", "x_vec")
    input_rows: Vecs3 = shape("stage", "u", "z_vec")  # [H' G], up to the diagonal and with no input fixed
    gains: Vecs3 = shape("stage", "u", "z_vec")
    inverse_pivot: Floats2 = shape("stage", "u")  # negated
    k: Floats2 = shape("stage", "u")  # over `inverse_pivot` after the backward pass
    # In these four, segment 0 runs on through all stages.
    gradient: Vecs3 = shape("segment", "offset", "z_vec")
    defect: Vecs3 = shape("segment", "offset", "x_vec")
    z: Vecs3 = shape("segment", "offset", "z_vec")
    costate: Vecs3 = shape("segment", "offset", "x_vec")  # p after the backward pass, λ after the forward pass
    M: Vecs2 = shape("z", "z_vec")  # scratch: [[F, H], [H', G]] in the paper's names
    T: Vecs2 = shape("x", "z_vec")  # scratch


serial_at = record_at(Serial)
