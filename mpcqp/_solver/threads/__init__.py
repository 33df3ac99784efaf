"""The two kinds of thread: numba's share one solve, and plain ones share a batch."""
