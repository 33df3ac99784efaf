"""Checked Python around the compiled methods: solvers, solutions and batches."""
