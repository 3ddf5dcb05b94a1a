"""A household's savings, and the distribution of wealth that they lead to.

A household with wealth x ≥ 0 and a random income y consumes a, for the utility −1/a.
Its value u solves

    0.05 u = max over a of −1/a + (y + 0.03x − a) u_x + 0.3 (1 − y) u_y + 0.15²/2 u_yy.

It may not borrow, so wealth is confined. Income is reflected at 0.5 and 1.5.

For your own model, change the utility in `f`, and the income's noise and drift.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

mesh = RectangleMesh(64, 18, 8, 1.5, originY=0.5)
x, y = SpatialCoordinate(mesh)
problem = lsgr.HJB(
    A=[[0, 0], [0, 0.15**2 / 2]],
    b=lambda x, a: [x[1] + 0.03 * x[0] - a, 0.3 * (1 - x[1])],
    c=0.05,
    f=lambda x, a: 1 / a,
    controls=lsgr.Interval(0.01, 5),
    confined=(1, 2),
    neumann=0,
)
solution = lsgr.solve(problem, mesh)
density = lsgr.stationary_density(problem, solution)

# Upwinding, in tests/catalogue/finite_differences.py, gives 0.6110 and 0.6026 on grids
# of 256 × 72 and 512 × 144 cells. It is of first order, so its limit is 0.594.
mean = assemble(x * density * dx)
assert abs(mean / 0.594 - 1) < 0.01

edges = np.linspace(0, 4, 33)
below = [conditional(x < Constant(end), density, 0) * dx(degree=4) for end in edges]
shares = np.diff([assemble(mass) for mass in below])
wealth, incomes = np.linspace(0.01, 4, 200), (0.6, 1, 1.4)
points = [(w, income) for income in incomes for w in wealth]
spent = solution.evaluate(points, "control").reshape(3, -1)
if mesh.comm.rank == 0:
    print(solution, f"Mean wealth: {mean:.3f}", sep="\n")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for income, a in zip(incomes, spent, strict=True):
        left.plot(wealth, income + 0.03 * wealth - a, label=f"income {income}")
    left.axhline(0, color="gray", linewidth=0.5)
    left.set(title="The savings policy", xlabel="wealth", ylabel="savings a year")
    left.legend()
    right.stairs(shares, edges, fill=True)
    right.set(title="The distribution of wealth", xlabel="wealth", ylabel="share")
    figure.savefig("savings.png")
