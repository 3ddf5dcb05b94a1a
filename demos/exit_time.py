"""Steer a diffusing particle out of a square as fast as possible, then simulate it.

For dX = (cos α + 0.4, sin α) dt + σ dW, the least expected exit time u solves
min over α of ½σ²Δu + (cos α + 0.4, sin α)·∇u + 1 = 0.
"""

import numpy as np
from firedrake import *

import lsgr_fd as lsgr

sigma, start, step, paths = 0.5, [0.4, 0.55], 1e-3, 20_000
problem = lsgr.HJB(
    A=sigma**2 / 2,
    b=lambda x, alpha: [cos(alpha) + 0.4, sin(alpha)],
    f=-1,
    controls=lsgr.Interval(0, 2 * pi, periodic=True),
    sense="inf",
)
mesh = UnitSquareMesh(16, 16)
solution = lsgr.solve(problem, mesh)

centres = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100
policy = PointEvaluator(mesh, centres).evaluate(solution.control).reshape(100, 100)
random, X, times, t = np.random.default_rng(0), np.tile(start, (paths, 1)), [], 0
while len(X):
    alpha = policy[tuple((100 * X).astype(int).T)]
    drift = np.column_stack([np.cos(alpha) + 0.4, np.sin(alpha)])
    new = X + drift * step + sigma * step**0.5 * random.normal(size=X.shape)
    # A Brownian bridge says how often a path crosses a wall within the step.
    gaps = np.maximum(np.hstack([X * new, (1 - X) * (1 - new)]), 0)
    stays = (1 - np.exp(-2 * gaps / (sigma**2 * step))).prod(axis=1)
    inside = random.random(len(X)) < stays
    times += [t + step / 2] * int((~inside).sum())
    X, t = new[inside], t + step
expected = PointEvaluator(mesh, [start]).evaluate(solution.u)[0]
assert abs(expected - np.mean(times)) < 3 * np.std(times) / paths**0.5 < 0.02 * expected

figure = solution.plot()
if mesh.comm.rank == 0:
    figure.savefig("exit_time.png", dpi=60)
