"""The numbers that stand for methods, outcomes and starts."""

AUTO, ACTIVE_SET, INTERIOR_POINT = range(3)
SOLVED, INFEASIBLE, UNBOUNDED, ITERATION_LIMIT, TIME_LIMIT, INACCURATE, RUNNING = range(7)
NEARLY_SOLVED, DECLINED = range(7, 9)
"""What a method can tell the driver: that the active set is worth a guess, or that the problem does not suit it."""
COLD, WARM, SHIFTED = range(3)
