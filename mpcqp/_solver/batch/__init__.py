"""Many cold solves in one call, for `solve_batch` and the layers."""
