"""Wood and Berry's column (1973), from its transfer matrix: noisy measurements, a wrong model, and no offset."""

import control
import numpy as np

import mpcqp

gain, lag, delay = np.array([[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]])  # minutes


def column(gain, lag, delay):
    names = dict(inputs=["reflux (lb/min)", "steam (lb/min)"], outputs=["top (%)", "bottom (%)"])
    system = control.tf(gain[..., None].tolist(), np.dstack([lag, np.ones((2, 2))]).tolist())
    return mpcqp.Plant(system, dt=1, delay=delay, u_op=[1.95, 1.71], y_op=[96.25, 0.5], **names)


controller = mpcqp.Controller(
    column(gain, lag, delay),
    horizon=40,
    blocks=[1, 2, 4, 8, 25],
    Qy=1,
    R_rate=50,
    u_min=[1.7, 1.5],
    u_max=[2.2, 1.9],
    rate_min=-0.03,
    rate_max=0.03,
    observer=mpcqp.Kalman(),
)
print(controller)

purity = np.repeat([[96.25, 0.5], [97, 0.5], [97, 1]], [50, 100, 100], axis=0)
real = column(1.2 * gain, 0.9 * lag, delay + 0.5)
run = mpcqp.simulate(controller, None, len(purity), plant=real, y_ref=purity, measurement_noise=0.02, seed=0)
print(run.to_frame().loc[200:, ["top (%)", "bottom (%)"]].mean().round(2))

figure = run.plot()
figure.axes[-1].set_xlabel("time (min)")
figure.savefig("distillation.png")
