"""Finds the stages of a stacked QP: terms, then roles, then levels, then pivots, then sizes."""
