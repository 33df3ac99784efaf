"""The small dialect of numba that the kernels are written in: vectors, views and records."""
