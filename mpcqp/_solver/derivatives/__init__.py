"""Derivatives of a solution in the fields of its problem: for one solver, and for the batches of a layer."""
