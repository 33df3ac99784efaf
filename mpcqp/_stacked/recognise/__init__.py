"""Finds the stages of a stacked QP. `analysis.py` has the steps in their order."""
