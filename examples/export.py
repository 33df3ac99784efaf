"""Design in Python, run in C: a cart is driven to the origin by export.c, with no Python in its process."""

import io
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mpcqp

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
problem = mpcqp.Problem(A, B, Q=[10, 1], R=0.1, horizon=30, u_min=-1, u_max=1, x_min=[-5, -0.8])
solver = mpcqp.Solver(problem)

x, inputs = np.array([2.0, 0]), []
for _ in range(50):
    solver.update(x0=x)
    inputs.append(solver.solve("shift").u[0])
    x = A @ x + B @ inputs[-1]

solver.export("build", name="cart")  # for a Raspberry Pi, add target="aarch64-unknown-linux-gnu"
source = Path(__file__).with_suffix(".c")
subprocess.run(["cc", "-Ibuild", source, "build/cart.o", "-lm", "-o", "build/cart"], check=True)
log = np.loadtxt(io.BytesIO(subprocess.check_output("build/cart")))
print(f"The inputs from C and from Python differ by {abs(log[:, 2:] - inputs).max():.0e}.")

figure, axes = plt.subplots(layout="constrained")
axes.plot(log[:, :2], label=["position, in C", "speed, in C"])
axes.plot(log[:, 2], drawstyle="steps-post", label="force, in C")
axes.plot(inputs, "k.", label="force, in Python")
axes.set_xlabel("sample")
axes.legend()
figure.savefig("export.png")
