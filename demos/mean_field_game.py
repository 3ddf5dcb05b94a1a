"""A mean-field game: each of a crowd wants to be at half of the crowd's mean.

A player steers dX = a dt + 0.4 dW until T = 2, at the cost a²/2 + (X − mean(t)/2)²/2.
Given the mean's path, `evolve` finds the best policy backwards, and `evolve_density`
moves the crowd forwards. In equilibrium that gives the same path again.

For your own model, change the cost in `f`, and the moment that `response` returns.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy.optimize import anderson

import lsgr_fd as lsgr

times, mesh, mean = np.linspace(0, 2, 41), IntervalMesh(48, -2, 3), Constant(0)
problem = lsgr.HJB(
    A=0.4**2 / 2,
    b=lambda x, a: a,
    f=lambda x, a: -(a**2 + (x[0] - mean / 2) ** 2) / 2,
    controls=lsgr.Interval(-np.inf, np.inf),
    sense="inf",
    neumann=0,
)
x, crowd = SpatialCoordinate(mesh)[0], []
start = exp(-((x - 1) ** 2) / 0.18) / sqrt(0.18 * pi)


def response(path):
    given, solutions = {"times": times, "time_error": np.inf, "warn": False}, []
    run = lsgr.evolve(problem, mesh, initial=0, **given)
    for value in path[-2::-1]:  # each step reads the mean at its own time
        mean.assign(value)
        solutions.append(next(run))
    moved = lsgr.evolve_density(problem, solutions, initial=start, times=times)
    crowd[:] = [m for _, m in moved]
    return np.array([1, *(assemble(x * m * dx) for m in crowd)])


path = anderson(
    lambda path: response(path) - path,
    1 - times / 4,
    alpha=1,
    f_tol=1e-4,
    line_search=None,
)
# By Riccati's equations the mean has mean″ = mean/2, and no speed at the end.
assert abs(path - np.cosh((2 - times) / 2**0.5) / np.cosh(2**0.5)).max() < 2e-3

places = np.linspace(-1, 2, 150)
heights = [PointEvaluator(mesh, places).evaluate(m) for m in crowd]
if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
    figure.colorbar(
        axes.contourf(times[1:], places, np.transpose(heights), 20), label="density"
    )
    axes.plot(times, path, "w")
    axes.set(title="The crowd and its mean", xlabel="time", ylabel="place")
    figure.savefig("mean_field_game.png")
