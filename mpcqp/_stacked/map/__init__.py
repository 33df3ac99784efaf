"""Writes a stacked QP into the fields of a staged problem, and reads the answer back."""
