"""Steer a diffusing particle out of a square as fast as possible, then simulate it.

For dX = (cos α + 0.4, sin α) dt + σ dW, the least expected exit time u solves
min over α of ½σ²Δu + (cos α + 0.4, sin α)·∇u + 1 = 0.

For your own model, change the drift `b`, the noise `sigma` and the mesh.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import lsgr_fd as lsgr

sigma, start = 0.5, [0.4, 0.55]
problem = lsgr.HJB(
    A=sigma**2 / 2,
    b=lambda x, alpha: [cos(alpha) + 0.4, sin(alpha)],
    f=-1,
    controls=lsgr.Interval(0, 2 * pi, periodic=True),
    sense="inf",
)
mesh = UnitSquareMesh(16, 16)
solution = lsgr.solve(problem, mesh)

times = np.linspace(0, 3, 1001)
paths = lsgr.simulate(problem, solution, start=start, times=times, paths=10_000, seed=0)
expected, error = solution.evaluate(start)[0], paths.exit_time.std() / 100
assert abs(expected - paths.exit_time.mean()) < 3 * error < 0.03 * expected

grid = np.meshgrid(*2 * [np.linspace(0, 1, 41)])
u = solution.evaluate(np.reshape(grid, (2, -1)).T).reshape(41, 41)
if mesh.comm.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    figure.colorbar(left.contourf(*grid, u, 20))
    left.plot(*paths.x[:3].T, "w", linewidth=0.6)
    left.set(title="The least mean time, and three paths", aspect="equal")
    right.hist(paths.exit_time, 60, range=(0, 1.2))
    right.axvline(expected, color="k", label="u at the start")
    right.set(title="When 10,000 paths leave", xlabel="time")
    right.legend()
    figure.savefig("exit_time.png")
