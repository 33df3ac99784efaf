"""Heats three rooms at the least cost, looking a day ahead at the tariff, the weather and a comfort band."""

import numpy as np

import mpcqp

dt, days = 1 / 6, 3  # hours
hours = np.arange(0, 24 * (days + 1), dt)
outside = 4 - 5 * np.cos(2 * np.pi * (hours - 3) / 24) + 3 * np.sin(2 * np.pi * hours / 130)
tariff = np.where((hours % 24 > 6) & (hours % 24 < 22), 0.35, 0.15)  # per kWh
occupied = (hours % 24 >= 7) & (hours % 24 < 22)

rooms = ["kitchen", "hall", "study"]
walls, loss, capacity = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]), np.array([0.09, 0.05, 0.12]), 2.5
house = mpcqp.Plant(
    A=(0.1 * walls - np.diag(loss)) / capacity,
    B=np.eye(3) / capacity,
    E=loss / capacity,
    dt=dt,
    continuous=True,
    states=[f"{room} (°C)" for room in rooms],
    inputs=[f"{room} (kW)" for room in rooms],
)
controller = mpcqp.Controller(
    house,
    horizon=144,
    R=0.005,
    u_price=mpcqp.Preview(tariff * dt),
    d=outside,
    u_min=0,  # heaters cannot cool
    u_max=4,
    x_min=mpcqp.Preview(np.where(occupied, 20, 16)),
    x_max=mpcqp.Preview(np.where(occupied, 23, 24)),
    x_soft_l1=10,
)
steps = round(24 * days / dt)
run = mpcqp.simulate(controller, [17, 17, 17], steps)
print(run)
print(f"{run.u.sum() * dt:.0f} kWh, {run.u[tariff[:steps] < 0.2].sum() / run.u.sum():.0%} of it at the night rate.")

figure = run.plot()
clock = np.arange(0, 24 * days + 1, 6)
figure.axes[-1].set_xticks(clock, [f"{hour % 24:02}:00" for hour in clock], fontsize="small")
figure.axes[-1].set_xlabel("time of day")
figure.savefig("heating.png")
