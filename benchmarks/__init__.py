"""Benchmarks against the C solvers. Run `python -m benchmarks` from the top of the checkout."""
