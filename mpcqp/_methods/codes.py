"""The numbers that stand for methods, statuses, starts and the outcomes of an iteration."""

AUTO, ACTIVE_SET, INTERIOR_POINT = range(3)
COLD, WARM, SHIFTED = range(3)
SOLVED, INFEASIBLE, UNBOUNDED, ITERATION_LIMIT, TIME_LIMIT, INACCURATE, RUNNING = range(7)
# An iteration never ends as SOLVED, which only the driver decides. Besides the other statuses, it may report:
CONVERGED = 7  # a result, ready for the test of acceptance
NEARLY_CONVERGED = 8  # an interior iterate whose active set is worth a guess
DECLINED = 9  # a problem that does not suit the method
DEGENERATE = 16  # is added to the status of an adjoint if solutions nearby may have other active sets
