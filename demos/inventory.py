"""When to order, and how much: an (s, S) inventory.

Demand lowers the stock x at the rate 1, with noise. Holding or lacking it costs x², and
an order of z costs 5 + z. The least cost u solves, with the discount 0.1,

    min(u″/2 − u′ − 0.1 u + x²,  min over z of u(x + z) + 5 + z − u) = 0.

For your own model, change the holding cost in `f`, and the `cost` of an order.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

order = lsgr.Impulse(
    to=lambda x, z: [x[0] + z],
    cost=lambda x, z: 5 + z,
    controls=lsgr.Interval(0, 10),
    sense="inf",
)
# At the lower end one orders, so u′ = −1. At the upper, 63.45 is the closed form's u′;
# any other slope there would change u only nearby.
problem = lsgr.Linear(
    A=0.5,
    b=-1,
    c=0.1,
    f=lambda x: -(x[0] ** 2),
    neumann={1: 1, 2: 63.45},
    actions=[order],
)
solution = lsgr.solve(problem, mesh := IntervalMesh(140, -5, 9))

x = np.linspace(-4, 4, 801)
s = x[solution.evaluate(x, "action") == 0].max()
S = s + solution.evaluate(s, "impulse")[0]
# `inventory` in tests/catalogue/regime_models.py has the closed form.
assert abs(s + 2.185) < 0.1 and abs(S - 0.972) < 0.05

paths = lsgr.simulate(
    problem, solution, start=0, times=np.linspace(0, 15, 1501), seed=1
)
u = solution.evaluate(x)
if mesh.comm.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.plot(x, u)
    left.axvspan(-4, s, alpha=0.15, label="order")
    left.set(title="The least cost", xlabel="stock")
    left.legend()
    right.plot(paths.times, paths.x[0, :, 0], linewidth=0.8)
    right.hlines([s, S], 0, 15, "gray", "dashed")
    right.set(title=f"Order at {s:.2f}, up to {S:.2f}", xlabel="time", ylabel="stock")
    figure.savefig("inventory.png")
