"""A pendulum with too little torque swings itself up. At each sample the model is linearised about the last plan."""

import matplotlib.pyplot as plt
import numpy as np

import mpcqp

dt, N, torque = 0.05, 60, 4.0


def advance(x, u):
    """Angle from upright and its rate, one sample on. Takes one state or one for each stage."""
    rate = x[..., 1] + dt * (9.81 * np.sin(x[..., 0]) + u[..., 0])
    return np.stack([x[..., 0] + dt * rate, rate], axis=-1)


def linearise(x, u):
    A, B = np.tile([[1, dt], [0, 1]], (N, 1, 1)), np.array([[dt * dt], [dt]])
    A[:, :, 0] += 9.81 * np.cos(x[:, :1]) * B.T
    return dict(A=A, B=B, c=advance(x, u) - np.einsum("tij,tj->ti", A, x) - u @ B.T)


states, inputs = [np.array([np.pi - 0.3, 0])], []
x_plan, u_plan = np.tile(states[0], (N, 1)), np.zeros((N, 1))
weights = dict(Q=[1, 0.1], R=0.05, QN=[100, 10])
solver = mpcqp.Solver(mpcqp.Problem(**linearise(x_plan, u_plan), **weights, horizon=N, u_min=-torque, u_max=torque))
for _ in range(160):
    solver.update(x0=states[-1], **linearise(x_plan, u_plan))
    solution = solver.solve(warm_start="shift")
    if solution.status != "solved":
        raise SystemExit(solution.explain())
    x_plan, u_plan = solution.x[1:], np.r_[solution.u[1:], solution.u[-1:]]
    inputs.append(solution.u[0])
    states.append(advance(states[-1], inputs[-1]))
print(f"Final angle from upright: {states[-1][0]:.4f} rad")

t = dt * np.arange(len(states))
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(t, np.array(states)[:, 0])
top.axhline(0, color="k", linestyle="--", linewidth=1)
top.set_ylabel("angle from upright (rad)")
bottom.stairs(np.ravel(inputs), t, baseline=None)
bottom.hlines([-torque, torque], 0, t[-1], color="C3", linestyle=":")
bottom.set(xlabel="time (s)", ylabel="torque")
figure.savefig("nonlinear.png")
