"""The step of a nonlinear plant: Gauss-Newton SQP with multiple shooting, around the step of a linear one."""
