"""Recover the weights of a controller from what it did, by differentiating through MPC. Needs PyTorch."""

import matplotlib.pyplot as plt
import numpy as np
import torch

import mpcqp
from mpcqp.torch import Layer

# A point in a plane, with limits on its forces and speeds. Only ratios of weights show, so R is taken as known.
dt, names, hidden = 0.2, ["x", "y", "x speed", "y speed"], torch.tensor([8.0, 2.0, 0.5, 4.0])
A, B = np.eye(4) + dt * np.eye(4, k=2), dt * np.r_[dt / 2 * np.eye(2), np.eye(2)]
speed = np.array([np.inf, np.inf, 1.2, 1.2])
layer = Layer(mpcqp.Problem(A, B, Q=np.ones(4), R=1, horizon=20, u_min=-1.5, u_max=1.5, x_min=-speed, x_max=speed))

torch.manual_seed(0)
starts = (2 * torch.rand(64, 4) - 1) * torch.tensor([3, 3, 1, 1])
paths, forces = layer(x0=starts, Q=hidden)
demonstrations = forces + 0.02 * torch.randn_like(forces)

log_weights = torch.zeros(4, requires_grad=True)  # logarithms keep the weights positive
optimiser, history = torch.optim.Adam([log_weights], lr=0.1, betas=(0.7, 0.9)), []
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 120)
for _ in range(120):
    history.append(log_weights.detach().exp())
    _, u = layer(x0=starts, Q=log_weights.exp())
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(u, demonstrations).backward()
    optimiser.step()
    schedule.step()
learnt = log_weights.detach().exp()
print(f"Hidden weights {hidden.numpy()}, learnt {learnt.numpy().round(2)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(torch.stack(history), label=names)
left.hlines(hidden, 0, len(history), colors=[f"C{i}" for i in range(4)], linestyles=":")
left.set(xlabel="training step", ylabel="weight", title="Learnt weights, and the hidden ones (dotted)")
left.legend(loc="upper right", bbox_to_anchor=(1, 0.8), ncols=2)
for label, x, style in (
    ("demonstrated", paths, dict(color="0.75", linewidth=5)),
    ("first guess", layer(x0=starts, Q=history[0])[0], dict(color="C4", linestyle="--", linewidth=1)),
    ("learnt", layer(x0=starts, Q=learnt)[0], dict(color="k", linewidth=1)),
):
    right.plot(x[:6, :, 0].T, x[:6, :, 1].T, **style)[0].set_label(label)
right.set(xlabel="x", ylabel="y", title="Six of the paths")
right.legend()
figure.savefig("learning.png")
