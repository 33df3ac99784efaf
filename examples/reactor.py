"""An exothermic reactor is taken to its unstable steady state. Only the temperature is measured, with noise.

The real reactor's cooling is fouled, which the model does not know. Figures: Henson and Seborg, Nonlinear Process
Control, 1997. Times are in minutes.
"""

import numpy as np

import mpcqp


def reactor(cooling):
    def rates(x, u, d):
        (concentration, temperature), (coolant,), (warmer_feed,) = x, u, d
        reaction = 7.2e10 * np.exp(-8750 / temperature) * concentration
        heat = 350 + warmer_feed - temperature + 209.2 * reaction + cooling * (coolant - temperature)
        return [1 - concentration - reaction, heat]

    names = dict(states=["concentration", "temperature"], inputs="coolant", outputs="measured", disturbances="feed")
    start = dict(x_op=[0.877, 324.5], u_op=300)
    return mpcqp.NonlinearPlant(rates, output=lambda x, u, d: x[1:], dt=0.05, substeps=2, **names, **start)


observer = mpcqp.Kalman(measurement_noise=0.1)
limits = dict(u_min=270, u_max=330, rate_min=-5, rate_max=5, y_max=355, y_soft_l1=100)
controller = mpcqp.Controller(reactor(2.09), horizon=30, Qy=1, R=0.01, R_rate=0.1, observer=observer, **limits)

set_point = np.r_[np.full(20, 324.5), np.linspace(324.5, 350, 40)]
feed = np.r_[np.zeros(140), 5]  # a change that is known ahead
run = mpcqp.simulate(controller, None, 240, plant=reactor(1.9), y_ref=set_point, d=feed, measurement_noise=0.1, seed=0)
print(run, f"The filter puts the fouling down to {controller.disturbance['inputs']}.", sep="\n")
figure = run.plot()
figure.axes[-1].set_xlabel("time (min)")
figure.savefig("reactor.png")
