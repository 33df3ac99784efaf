"""Nonlinear plants, and their closed loops beside Fatrop, IPOPT and acados."""
