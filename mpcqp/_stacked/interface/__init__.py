"""OSQP's own words: its codes, settings and results."""
